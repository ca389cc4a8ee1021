package sip

import (
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

const peerSDP = "Content-Type: application/sdp\r\n\r\nv=0\r\n"

// peer is a scripted PSAP: the test writes every message that it sends.
type peer struct {
	t         testing.TB
	transport string
	address   net.Addr
	listener  net.Listener
	inbox     chan sipmsg.Message

	mu      sync.Mutex
	write   func([]byte) // to where the latest message came from
	streams []net.Conn
}

func newPeer(t testing.TB, transport string) *peer {
	p := &peer{t: t, transport: transport, inbox: make(chan sipmsg.Message, 1024)}
	if transport == "udp" {
		conn, err := net.ListenPacket("udp", "127.0.0.1:0")
		testenv.Check(t, err)
		t.Cleanup(func() { conn.Close() })
		p.address = conn.LocalAddr()
		go p.readDatagrams(conn)
		return p
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	p.listener, p.address = listener, listener.Addr()
	t.Cleanup(p.stop)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			p.adopt(conn)
		}
	}()
	return p
}

func (p *peer) readDatagrams(conn net.PacketConn) {
	for buffer := make([]byte, 1<<16); ; {
		n, from, err := conn.ReadFrom(buffer)
		if err != nil {
			return
		}
		if m, err := sipmsg.ParseMessage(buffer[:n]); err == nil {
			p.take(m, func(b []byte) { _, _ = conn.WriteTo(b, from) })
		}
	}
}

func (p *peer) adopt(conn net.Conn) {
	write := func(b []byte) { _, _ = conn.Write(b) } // the agent may close it
	p.mu.Lock()
	defer p.mu.Unlock()
	p.streams = append(p.streams, conn)
	go func() {
		parser, buffer := sipmsg.NewParser().NewSIPStream(), make([]byte, 1<<16)
		for n, err := conn.Read(buffer); err == nil; n, err = conn.Read(buffer) {
			_ = parser.ParseSIPStream(buffer[:n], func(m sipmsg.Message) { p.take(m, write) }) // it may be partial
		}
	}()
}

func (p *peer) take(m sipmsg.Message, back func([]byte)) {
	p.mu.Lock()
	p.write = back
	p.mu.Unlock()
	select {
	case p.inbox <- m:
	default:
	}
}

// sendAnew sends over a new connection.
func (p *peer) sendAnew(a *Agent, message string) {
	conn, err := net.Dial("tcp", a.Address().String())
	testenv.Check(p.t, err)
	p.adopt(conn)
	_, err = conn.Write([]byte(message))
	testenv.Check(p.t, err)
}

func (p *peer) disconnect() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.streams {
		conn.Close()
	}
	p.streams = nil
}

func (p *peer) stop() {
	p.listener.Close()
	p.disconnect()
}

func (p *peer) uri() string { return fmt.Sprintf("sip:psap@%s;transport=%s", p.address, p.transport) }

func (p *peer) send(messages ...string) {
	p.mu.Lock()
	write := p.write
	p.mu.Unlock()
	write([]byte(strings.Join(messages, "")))
}

func receive[T any](t testing.TB, what string, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(testenv.Timeout):
		t.Fatal("gave up waiting for " + what)
	}
	return value
}

// next returns the next request of a method, and skips all other messages.
func (p *peer) next(method sipmsg.RequestMethod) *sipmsg.Request {
	p.t.Helper()
	for {
		if r, ok := receive(p.t, string(method), p.inbox).(*sipmsg.Request); ok && r.Method == method {
			return r
		}
	}
}

// expect checks the status of the next final response with a CSeq such as "1 BYE", and skips all other messages.
func (p *peer) expect(status int, cseq string) *sipmsg.Response {
	p.t.Helper()
	for {
		r, ok := receive(p.t, "a response to "+cseq, p.inbox).(*sipmsg.Response)
		if !ok || r.CSeq() == nil || r.CSeq().Value() != cseq || r.IsProvisional() && r.StatusCode != status {
			continue
		}
		if r.StatusCode != status {
			p.t.Fatalf("%s got %d, not %d", cseq, r.StatusCode, status)
		}
		return r
	}
}

// rawMessage joins a message's lines, and adds its Content-Length. A line that includes the body must be the last.
func rawMessage(lines ...string) string {
	headers, body, _ := strings.Cut(strings.Join(lines, "\r\n"), "\r\n\r\n")
	return fmt.Sprintf("%s\r\nContent-Length: %d\r\n\r\n%s", headers, len(body), body)
}

func (p *peer) response(to *sipmsg.Request, status int, lines ...string) string {
	recipient := to.To().String()
	if !to.To().Params.Has("tag") {
		recipient += ";tag=psap"
	}
	return rawMessage(append([]string{
		fmt.Sprint("SIP/2.0 ", status, " Scripted"), to.Via().String(), to.From().String(), recipient, to.CallID().String(), to.CSeq().String(), "Contact: <" + p.uri() + ">",
	}, lines...)...)
}

// request builds a request within the dialog of the agent's INVITE.
func (p *peer) request(invite *sipmsg.Request, method string, cseq int, lines ...string) string {
	return p.requestAs(method+" "+invite.Contact().Address.String(), newTag(), invite.From().Value(), invite.CallID().Value(), cseq, lines...)
}

func (p *peer) requestAs(start, branch, to, callID string, cseq int, lines ...string) string {
	return rawMessage(append([]string{
		start + " SIP/2.0", fmt.Sprintf("Via: SIP/2.0/%s %s;rport;branch=z9hG4bK%s", strings.ToUpper(p.transport), p.address, branch),
		"From: <sip:psap@localhost>;tag=psap", "To: " + to, "Call-ID: " + callID,
		fmt.Sprint("CSeq: ", cseq, " ", strings.Fields(start)[0]), "Contact: <" + p.uri() + ">",
	}, lines...)...)
}
