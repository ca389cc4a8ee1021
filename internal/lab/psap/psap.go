// Package psap is a public safety answering point (PSAP) for the lab and for tests. It implements just enough SIP over TCP, and
// shares no code with the user agent that it tests.
//
// Each connection and each media socket has a goroutine that reads it. The PSAP, each call and each media stream guard their own
// changing fields with their own lock.
package psap

import (
	"bufio"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"sync"

	"github.com/emiago/sipgo/sip"
)

const (
	maxWaiting = 1024
	maxBody    = 1 << 20
)

// PSAP takes calls and makes callbacks.
type PSAP struct {
	// User is the user part of From and Contact. With a value other than "psap", the PSAP can stand in for a SIP phone.
	User string

	address            netip.AddrPort
	inside             func(func() error) error
	listener           net.Listener
	incoming, messages chan *Call

	mu    sync.Mutex
	calls map[string]*Call // by Call-ID
	conns []net.Conn
}

// Listen starts a PSAP. It opens every socket through inside, which may enter a namespace.
func Listen(address netip.AddrPort, inside func(func() error) error) (*PSAP, error) {
	p := &PSAP{User: "psap", inside: inside, incoming: make(chan *Call, maxWaiting), messages: make(chan *Call, maxWaiting), calls: map[string]*Call{}}
	if err := inside(func() (err error) {
		p.listener, err = net.Listen("tcp", address.String())
		return err
	}); err != nil {
		return nil, err
	}
	p.address = netip.MustParseAddrPort(p.listener.Addr().String())
	go func() {
		for conn, err := p.listener.Accept(); err == nil; conn, err = p.listener.Accept() {
			go p.serve(conn)
		}
	}()
	return p, nil
}

// Address returns where the PSAP listens.
func (p *PSAP) Address() netip.AddrPort { return p.address }

// Calls delivers each new call. The PSAP has answered it only with "100 Trying".
func (p *PSAP) Calls() <-chan *Call { return p.incoming }

// Close closes every socket, and sends no BYE.
func (p *PSAP) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	_ = p.listener.Close() // This and the connections may be closed already.
	for _, conn := range p.conns {
		_ = conn.Close()
	}
	for _, c := range p.calls {
		c.end()
	}
}

func (p *PSAP) serve(conn net.Conn) {
	p.mu.Lock()
	p.conns = append(p.conns, conn)
	p.mu.Unlock()
	defer conn.Close()
	for reader := bufio.NewReader(conn); ; {
		raw, err := readMessage(reader)
		if err != nil {
			return
		}
		message, err := sip.ParseMessage(raw)
		if err != nil || message.CallID() == nil || p.handle(conn, message, raw) != nil {
			return
		}
	}
}

// readMessage reads one SIP message from a stream. It does its own framing, so that the message is kept byte for byte.
func readMessage(r *bufio.Reader) (raw []byte, err error) {
	length := 0
	for {
		line, err := r.ReadString('\n')
		if err != nil {
			return nil, err
		}
		if line == "\r\n" && raw == nil {
			continue // This is a keep-alive.
		}
		raw = append(raw, line...)
		if line == "\r\n" {
			break
		}
		if value, found := strings.CutPrefix(strings.ToLower(line), "content-length:"); found {
			length, err = strconv.Atoi(strings.TrimSpace(value))
			if err != nil || length < 0 || length > maxBody {
				return nil, fmt.Errorf("bad Content-Length %q", value)
			}
		}
	}
	body := make([]byte, length)
	_, err = io.ReadFull(r, body)
	return append(raw, body...), err
}

func (p *PSAP) handle(conn net.Conn, message sip.Message, raw []byte) error {
	p.mu.Lock()
	c := p.calls[message.CallID().Value()]
	p.mu.Unlock()
	request, isRequest := message.(*sip.Request)
	switch {
	case !isRequest && c != nil:
		return c.progress(message.(*sip.Response))
	case !isRequest, request.IsAck():
		return nil
	case request.Method == sip.OPTIONS:
		return send(conn, sip.NewResponseFromRequest(request, sip.StatusOK, "OK", nil))
	case request.Method == sip.MESSAGE:
		return p.takeMessage(conn, request, raw)
	case c != nil:
		return c.serve(conn, request, raw)
	case !request.IsInvite(), request.To().Params.Has("tag"):
		return send(conn, sip.NewResponseFromRequest(request, sip.StatusCallTransactionDoesNotExists, "No Such Call", nil))
	}
	request.To().Params.Add("tag", rand.Text())
	c, err := p.newCall(conn, request)
	if err != nil {
		return err
	}
	c.raw = raw
	c.from = request.To().Value()
	c.to = request.From().Value()
	c.target = request.Contact().Address.String()
	c.cseq = request.CSeq().SeqNo
	err = c.Respond(sip.StatusTrying, "Trying")
	select {
	case p.incoming <- c:
		return err
	default:
		return errors.Join(err, c.Respond(sip.StatusBusyHere, "Busy Here"))
	}
}

func send(conn net.Conn, message sip.Message) error {
	_, err := io.WriteString(conn, message.String())
	return err
}

// CallBack calls a URI whose host is an IP address, and sends a tone once the call is answered.
func (p *PSAP) CallBack(contact string, pitch float64) (*Call, error) {
	c, err := p.newOutgoing(contact, sip.INVITE)
	if err != nil {
		return nil, err
	}
	c.pitch = pitch
	return c, c.request(sip.INVITE, 1, c.branch, "application/sdp", c.audio.localSDP())
}

func (p *PSAP) newOutgoing(contact string, method sip.RequestMethod) (*Call, error) {
	conn, err := p.dial(contact)
	if err != nil {
		return nil, err
	}
	invite := sip.NewRequest(method, sip.Uri{})
	invite.AppendHeader(new(sip.CallIDHeader(rand.Text())))
	c, err := p.newCall(conn, invite)
	if err != nil {
		return nil, err
	}
	c.from, c.to, c.target = "<sip:"+p.User+"@"+p.address.String()+">;tag="+rand.Text(), "<"+contact+">", contact
	return c, nil
}
