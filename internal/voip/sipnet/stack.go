// Package sipnet is the SIP transport layer: UDP, TCP and TLS beneath sipgo's parser and transactions.
//
// It replaces sipgo's own transports. Those cannot verify a certificate against a name that was resolved
// elsewhere, reorder the messages of one connection, stop accepting when file descriptors run out, and let a
// panic in the parser end the process.
//
// # Concurrency
//
// One goroutine reads the UDP socket, one accepts on each listener, and one reads each connection. Stack.mu guards
// the tables of connections and transactions, and Client.mu one transaction's queue of responses. Neither is held
// while the other is taken, or while a function of the [Config] runs.
//
// No panic ends the process. A panic while a message is handled drops that message, and closes its connection if
// it has one. A panic elsewhere in the UDP reader or an accept loop restarts that loop.
package sipnet

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/sys/dscp"
)

// The transports, as a Via header names them.
const (
	UDP = "UDP"
	TCP = "TCP"
	TLS = "TLS"
)

// Target is a next hop.
type Target struct {
	Transport string         `json:"transport"`
	Address   netip.AddrPort `json:"address"`
	Name      string         `json:"name,omitempty"` // the name that the peer's certificate must have
}

func (t Target) String() string { return strings.ToLower(t.Transport) + ":" + t.Address.String() }

// Config configures a [Stack].
type Config struct {
	// Listen is the address for UDP and TCP. ListenTLS, if it is valid, is the address for TLS. Port 0 picks a free
	// port.
	Listen, ListenTLS netip.AddrPort
	TLS               *tls.Config
	DSCP              dscp.Code
	// Serve is called with each new request, in the order of its connection. It must not block. The request has Via,
	// From, To, Call-ID and CSeq. The transaction of an ACK is nil.
	Serve func(*sip.Request, *sip.ServerTx, Target)
	// Admit, if set, decides whether to accept a message or a connection from an address. It also limits each address
	// to streamsPerSource connections.
	Admit func(netip.Addr) bool
	// Malformed is called for each message that is dropped because it is malformed, or because handling it panicked.
	Malformed func()
	// Crashed is called for every other panic, with a text for the operator.
	Crashed func(detail string)
	Log     *slog.Logger
}

// Stack is a user agent's sockets and transactions.
type Stack struct {
	config    Config
	tls       atomic.Pointer[tls.Config]
	datagrams *net.UDPConn
	listeners map[string]net.Listener
	ctx       context.Context
	stop      context.CancelFunc

	mu      sync.Mutex
	streams map[Target]*stream
	clients map[string]*Client
	servers map[string]*sip.ServerTx
}

// Listen opens the sockets. Nothing is read from them before [Stack.Start].
func Listen(config Config) (*Stack, error) {
	s := &Stack{
		config: config, listeners: map[string]net.Listener{},
		streams: map[Target]*stream{}, clients: map[string]*Client{}, servers: map[string]*sip.ServerTx{},
	}
	s.SetTLS(config.TLS)
	s.ctx, s.stop = context.WithCancel(context.Background())
	err := s.listen()
	for tries := 0; err != nil && config.Listen.Port() == 0 && tries < 10; tries++ {
		err = s.listen() // A port that is free for TCP may be in use for UDP.
	}
	if err != nil {
		return nil, fmt.Errorf("listening for SIP: %w", err)
	}
	return s, nil
}

func (s *Stack) listen() error {
	streams := net.ListenConfig{Control: s.controlStream}
	streams.SetMultipathTCP(false) // Go enables MPTCP by default, but Linux rejects the IPv6 traffic class and the user timeout on such a socket.
	plain, err := streams.Listen(s.ctx, "tcp", s.config.Listen.String())
	if err != nil {
		return err
	}
	s.listeners[TCP] = plain
	same := netip.AddrPortFrom(s.config.Listen.Addr(), s.Port(TCP))
	packets, err := (&net.ListenConfig{Control: s.config.DSCP.Control}).ListenPacket(s.ctx, "udp", same.String())
	if err != nil {
		return errors.Join(err, plain.Close())
	}
	s.datagrams = packets.(*net.UDPConn)
	if s.config.ListenTLS.IsValid() {
		secure, err := streams.Listen(s.ctx, "tcp", s.config.ListenTLS.String())
		if err != nil {
			return errors.Join(err, plain.Close(), packets.Close())
		}
		s.listeners[TLS] = tls.NewListener(secure, &tls.Config{GetConfigForClient: s.serverTLS})
	}
	return nil
}

// SetTLS replaces the certificate and the roots, for the connections that are made from now on.
func (s *Stack) SetTLS(config *tls.Config) { s.tls.Store(config) }

// serverTLS returns the settings for a connection that a peer has opened.
func (s *Stack) serverTLS(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	config := s.tls.Load()
	if config.GetConfigForClient == nil {
		return config, nil
	}
	chosen, err := config.GetConfigForClient(hello) // Package tls would not ask a second time.
	return cmp.Or(chosen, config), err
}

// Start begins to read from the sockets.
func (s *Stack) Start() {
	s.Supervise(s.ctx, "SIP UDP reader", func(context.Context) { s.readDatagrams() })
	for transport, listener := range s.listeners {
		s.Supervise(s.ctx, "SIP "+transport+" listener", func(context.Context) { s.accept(transport, listener) })
	}
}

// Port returns the port on which the stack listens for a transport, or 0 if it does not.
func (s *Stack) Port(transport string) uint16 {
	if transport == UDP {
		transport = TCP
	}
	if listener := s.listeners[transport]; listener != nil {
		return listener.Addr().(*net.TCPAddr).AddrPort().Port()
	}
	return 0
}

// Close ends every connection and transaction.
func (s *Stack) Close() error {
	s.stop()
	err := s.datagrams.Close()
	for _, listener := range s.listeners {
		err = errors.Join(err, listener.Close())
	}
	var transactions []sip.Transaction
	s.locked(func() {
		for _, c := range s.clients {
			transactions = append(transactions, c)
		}
		for _, tx := range s.servers {
			transactions = append(transactions, tx)
		}
	})
	for _, tx := range transactions {
		tx.Terminate()
	}
	return err
}

func (s *Stack) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *Stack) readDatagrams() {
	parser, buffer := sip.NewParser(), make([]byte, sip.ParseMaxMessageLength)
	for {
		n, from, err := s.datagrams.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		const keepAlive = len("\r\n\r\n")
		if err == nil && n > keepAlive {
			s.receiveDatagram(parser, buffer[:n], Target{Transport: UDP, Address: unmap(from)})
		}
	}
}

func (s *Stack) receiveDatagram(parser *sip.Parser, b []byte, from Target) {
	defer s.guardMessage()
	if !s.admits(from.Address.Addr()) {
		return
	}
	if message, err := parser.ParseSIP(b); err != nil {
		s.config.Malformed()
	} else {
		s.receive(message, &Path{stack: s, Target: from})
	}
}

func unmap(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

// SourceFor is like [Stack.Source], but avoids the system calls if a connection to the target is open.
func (s *Stack) SourceFor(t Target) (netip.Addr, error) {
	var c *stream
	s.locked(func() { c = s.streams[t] })
	if c != nil && c.open() {
		return unmap(c.conn.LocalAddr().(*net.TCPAddr).AddrPort()).Addr().WithZone(""), nil
	}
	return s.Source(t.Address)
}

// Source returns the local address that the kernel would use to reach a peer. It sends nothing.
func (s *Stack) Source(peer netip.AddrPort) (netip.Addr, error) {
	var from *net.UDPAddr
	if own := s.config.Listen.Addr(); !own.IsUnspecified() {
		from = &net.UDPAddr{IP: own.AsSlice()}
	}
	probe, err := net.DialUDP("udp", from, net.UDPAddrFromAddrPort(peer))
	if err != nil {
		return netip.Addr{}, err
	}
	return probe.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap().WithZone(""), probe.Close()
}
