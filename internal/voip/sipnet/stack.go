// Package sipnet carries SIP over UDP, TCP and TLS, under sipgo's parser and transactions.
//
// sipgo's own transports cannot check a certificate against a name that was resolved elsewhere,
// reorder the messages of one connection, stop accepting when descriptors run out, and let a
// panic in the parser end the process.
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
	"runtime/debug"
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
	Name      string         `json:"name,omitempty"` // that its certificate must have
}

func (t Target) String() string { return strings.ToLower(t.Transport) + ":" + t.Address.String() }

// Config configures a [Stack].
type Config struct {
	// Listen is for UDP and TCP, and ListenTLS for TLS if it is valid. Port 0 picks one.
	Listen, ListenTLS netip.AddrPort
	TLS               *tls.Config
	DSCP              dscp.Code
	// Serve is given each new request, in the order of its connection, and must not wait.
	// The request has Via, From, To, Call-ID and CSeq. An ACK has no transaction.
	Serve func(*sip.Request, *sip.ServerTx, Target)
	// Admit, if set, is asked before anything from an address is read, which may then have only a few connections.
	Admit func(netip.Addr) bool
	// Malformed is told of each message that is dropped for its form.
	Malformed func()
	Log       *slog.Logger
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
		err = s.listen() // a port that is free for TCP may be taken for UDP
	}
	if err != nil {
		return nil, fmt.Errorf("listening for SIP: %w", err)
	}
	return s, nil
}

func (s *Stack) listen() error {
	streams := net.ListenConfig{Control: s.controlStream}
	streams.SetMultipathTCP(false) // Go's default, on which Linux refuses the IPv6 mark and the timeout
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

// Start begins to serve.
func (s *Stack) Start() {
	go s.readDatagrams()
	for transport, listener := range s.listeners {
		go s.accept(transport, listener)
	}
}

// Port returns where a transport is listened for, or 0 if it is not.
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
	s.mu.Lock()
	for _, c := range s.clients {
		transactions = append(transactions, c)
	}
	for _, tx := range s.servers {
		transactions = append(transactions, tx)
	}
	s.mu.Unlock()
	for _, tx := range transactions {
		tx.Terminate()
	}
	return err
}

// Guard is deferred wherever a stranger's message is worked on, so that no message ends the other calls.
func (s *Stack) Guard() {
	if cause := recover(); cause != nil {
		s.config.Malformed()
		s.config.Log.Error("a SIP message could not be handled", "cause", cause, "stack", string(debug.Stack()))
	}
}

func (s *Stack) readDatagrams() {
	parser, buffer := sip.NewParser(), make([]byte, sip.ParseMaxMessageLength)
	for {
		n, from, err := s.datagrams.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		const keepAlive = len("\r\n\r\n")
		if err == nil && n > keepAlive && s.admits(unmap(from).Addr()) {
			s.receiveDatagram(parser, buffer[:n], Target{Transport: UDP, Address: unmap(from)})
		}
	}
}

func (s *Stack) receiveDatagram(parser *sip.Parser, b []byte, from Target) {
	defer s.Guard()
	if message, err := parser.ParseSIP(b); err != nil {
		s.config.Malformed()
	} else {
		s.receive(message, &Path{stack: s, Target: from})
	}
}

func unmap(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

// SourceFor is [Stack.Source], and spares the kernel the question while a connection to the target stands.
func (s *Stack) SourceFor(t Target) (netip.Addr, error) {
	s.mu.Lock()
	c := s.streams[t]
	s.mu.Unlock()
	if c != nil && c.open() {
		return unmap(c.conn.LocalAddr().(*net.TCPAddr).AddrPort()).Addr().WithZone(""), nil
	}
	return s.Source(t.Address)
}

// Source returns the address from which we would reach a peer. It sends nothing.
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
