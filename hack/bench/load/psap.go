package load

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
)

// PSAP is a minimal SIP user agent that answers every INVITE at once, over TCP and UDP. It never retransmits. It is
// safe for concurrent use.
type PSAP struct {
	*Speaker // The speaker is nil if the PSAP has no media.
	address  netip.AddrPort
	sdp      string

	mu       sync.Mutex
	calls    map[string]*Call // These are the calls in progress, by Call-ID.
	onInvite func(*Call)
}

// Call is a call or a callback at the PSAP.
type Call struct {
	ID string
	// Invited is when the whole INVITE had been read.
	Invited time.Time
	// Device is the MAC that the INVITE names, if any.
	Device  chain.MAC
	Contact string

	returnPath    returnPath
	local, remote string
	stopAudio     func()
}

// returnPath sends to the peer over the transport that its message arrived on.
type returnPath struct {
	transport string
	send      func([]byte)
}

// NewPSAP starts a PSAP without media on a host's IPv4 address, such as [lab.PSAPAddress].
func NewPSAP(s *lab.Site, h *lab.Host, address string, _ *Clock) *PSAP {
	return newPSAP(s, h, address, nil)
}

func newPSAP(s *lab.Site, h *lab.Host, address string, speaker *Speaker) *PSAP {
	const discard = 9
	at := netip.MustParseAddrPort(address)
	p := &PSAP{Speaker: speaker, address: at, sdp: SDP(netip.AddrPortFrom(at.Addr(), discard)), calls: map[string]*Call{}}
	if speaker != nil {
		p.sdp = SDP(speaker.Address)
	}
	lab.Must(h.Do(func() error {
		tcp, err := net.Listen("tcp", address)
		if err != nil {
			return err
		}
		go p.serveTCP(tcp)
		s.Defer(func() { _ = tcp.Close() }) // Its connections end when their peers do.
		udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
		if err != nil {
			return err
		}
		go p.serveUDP(udp)
		s.Defer(func() { _ = udp.Close() }) // A socket has nothing to flush.
		return udp.SetReadBuffer(16 << 20)
	}))
	return p
}

// OnInvite has f called for each new call. f runs under the PSAP's lock, so it must not block or call the PSAP.
func (p *PSAP) OnInvite(f func(*Call)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.onInvite = f
}

// Calls returns the number of calls in progress.
func (p *PSAP) Calls() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.calls)
}

func (p *PSAP) serveTCP(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer conn.Close()
			p.serve(bufio.NewReaderSize(conn, 1<<16), returnPath{"TCP", func(b []byte) { _, _ = conn.Write(b) }}) // If a write fails, the next read fails too.
		}()
	}
}

func (p *PSAP) serveUDP(conn *net.UDPConn) {
	for buffer, r := make([]byte, 1<<16), bufio.NewReader(nil); ; {
		n, from, err := conn.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		r.Reset(bytes.NewReader(buffer[:n]))
		p.serve(r, returnPath{"UDP", func(b []byte) { _, _ = conn.WriteToUDPAddrPort(b, from) }}) // A failed write counts as a lost datagram.
	}
}

func (p *PSAP) serve(r *bufio.Reader, back returnPath) {
	for {
		m, err := readMessage(r)
		if err != nil {
			return
		}
		p.handle(time.Now(), m, back)
	}
}

func (p *PSAP) handle(now time.Time, m message, back returnPath) {
	p.mu.Lock()
	defer p.mu.Unlock()
	method, rest, _ := strings.Cut(m.head, " ")
	switch c := p.calls[m.header("Call-ID")]; method {
	case "ACK":
	case "SIP/2.0":
		if c != nil && rest >= "200" && strings.HasSuffix(m.header("CSeq"), "INVITE") {
			p.finishCallback(c, m, rest < "300")
		}
	case "INVITE":
		back.send(p.finish(m.accept(), back, p.sdp))
		if c == nil {
			p.begin(now, m, back)
		}
	case "BYE":
		p.end(c)
		fallthrough
	default:
		back.send(p.finish(m.accept(), back, ""))
	}
}

// finish appends the last headers of a message, and the SDP if there is one.
func (p *PSAP) finish(b []byte, by returnPath, sdp string) []byte {
	if sdp != "" {
		b = fmt.Appendf(b, "Contact: <sip:psap@%s;transport=%s>\r\nContent-Type: application/sdp\r\n", p.address, strings.ToLower(by.transport))
	}
	return fmt.Appendf(b, "Content-Length: %d\r\n\r\n%s", len(sdp), sdp)
}

func (p *PSAP) begin(now time.Time, invite message, back returnPath) {
	c := &Call{
		ID: strings.Clone(invite.header("Call-ID")), Invited: now, Contact: strings.Clone(invite.contact()),
		returnPath: back, local: invite.header("To") + ourTag, remote: strings.Clone(invite.header("From")),
	}
	c.Device, _ = chain.ParseMAC(between(between(invite.body, "UniqueDeviceID", "/"), ">", "<")) // It stays zero if the INVITE names no MAC.
	p.calls[c.ID] = c
	p.startAudio(c, invite)
	if p.onInvite != nil {
		p.onInvite(c)
	}
}

func (p *PSAP) startAudio(c *Call, m message) {
	if to, err := Audio(m.body); err == nil && c.stopAudio == nil && p.Speaker != nil {
		c.stopAudio = p.Add(to)
	}
}

func (p *PSAP) end(c *Call) {
	if c == nil {
		return
	}
	delete(p.calls, c.ID)
	if c.stopAudio != nil {
		c.stopAudio()
	}
}

func (p *PSAP) request(c *Call, method string, sequence int, branch, sdp string) {
	c.returnPath.send(p.finish(fmt.Appendf(nil,
		"%s %s SIP/2.0\r\nVia: SIP/2.0/%s %s;branch=z9hG4bK%s\r\nMax-Forwards: 70\r\nFrom: %s\r\nTo: %s\r\nCall-ID: %s\r\nCSeq: %d %[1]s\r\n",
		method, c.Contact, c.returnPath.transport, p.address, branch, c.local, c.remote, c.ID, sequence), c.returnPath, sdp))
}

// CallBack calls the Contact of an earlier call, over the transport that the call arrived on. The terminal's [Progress]
// shows the outcome.
func (p *PSAP) CallBack(earlier *Call) *Call {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := &Call{
		ID: rand.Text(), Device: earlier.Device, Contact: earlier.Contact,
		returnPath: earlier.returnPath, local: fmt.Sprintf("<sip:psap@%s>%s", p.address, ourTag), remote: "<" + earlier.Contact + ">",
	}
	p.calls[c.ID] = c
	p.request(c, "INVITE", 1, c.ID, p.sdp)
	return c
}

// finishCallback handles the final response to a callback.
func (p *PSAP) finishCallback(c *Call, response message, answered bool) {
	c.remote = response.header("To")
	if answered {
		p.request(c, "ACK", 1, rand.Text(), "")
		p.startAudio(c, response)
	} else {
		p.request(c, "ACK", 1, c.ID, "")
		p.end(c)
	}
}

// HangUp ends a call that has been answered.
func (p *PSAP) HangUp(c *Call) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.request(c, "BYE", 2, rand.Text(), "")
	p.end(c)
}
