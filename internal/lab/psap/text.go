package psap

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/emiago/sipgo/sip"
)

// textStream is a call's real-time text, as plain T.140 without redundancy.
type textStream struct {
	socket      *net.UDPConn
	payloadType byte

	mu       sync.Mutex
	to       netip.AddrPort
	pieces   []string
	sequence uint16
}

var textLine = regexp.MustCompile(`(?s)c=IN IP4 (\S+).*m=text (\d+).*?a=rtpmap:(\d+) t140/1000`)

// TakeText makes the answer accept real-time text. It must come before Answer.
func (c *Call) TakeText() error {
	offer, err := c.Part("application/sdp")
	found := textLine.FindStringSubmatch(string(offer))
	if err != nil || found == nil {
		return errors.Join(err, errors.New("no real-time text was offered"))
	}
	p := &textStream{to: netip.MustParseAddrPort(found[1] + ":" + found[2])}
	if _, err := fmt.Sscan(found[3], &p.payloadType); err != nil {
		return err
	}
	p.socket, err = c.psap.listenUDP()
	if err != nil {
		return err
	}
	c.text = p
	go func() {
		<-c.ended
		_ = p.socket.Close() // A UDP socket has nothing to flush.
	}()
	go p.listen()
	return nil
}

// setDestination directs the text to the address in a later SDP.
func (p *textStream) setDestination(sdp []byte) {
	if found := textLine.FindStringSubmatch(string(sdp)); p != nil && found != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.to, _ = netip.ParseAddrPort(found[1] + ":" + found[2]) // An invalid address makes Type fail.
	}
}

func (p *textStream) localSDP() []byte {
	if p == nil {
		return nil
	}
	return fmt.Appendf(nil, "m=text %d RTP/AVP %d\r\na=rtpmap:%[2]d t140/1000\r\n", p.socket.LocalAddr().(*net.UDPAddr).Port, p.payloadType)
}

func (p *textStream) listen() {
	for packet := make([]byte, 2048); ; {
		n, err := p.socket.Read(packet)
		if err != nil {
			return
		}
		if piece := strings.ReplaceAll(string(packet[min(n, rtpHeaderSize):n]), "\uFEFF", ""); piece != "" {
			p.mu.Lock()
			p.pieces = append(p.pieces, strings.ReplaceAll(piece, "\u2028", "\n"))
			p.mu.Unlock()
		}
	}
}

// Typed returns the caller's real-time text so far, packet by packet.
func (c *Call) Typed() []string {
	c.text.mu.Lock()
	defer c.text.mu.Unlock()
	return slices.Clone(c.text.pieces)
}

// Type sends real-time text.
func (c *Call) Type(text string) error {
	p := c.text
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sequence++
	packet := binary.BigEndian.AppendUint16([]byte{0x80, p.payloadType}, p.sequence)
	packet = append(binary.BigEndian.AppendUint32(packet, 300*uint32(p.sequence)), "text"...)
	_, err := p.socket.WriteToUDPAddrPort(append(packet, strings.ReplaceAll(text, "\n", "\u2028")...), p.to)
	return err
}

// Messages delivers each MESSAGE, within a call or not, that the PSAP has accepted. On each, only the methods that read the request
// may be used.
func (p *PSAP) Messages() <-chan *Call { return p.messages }

func (p *PSAP) takeMessage(conn net.Conn, request *sip.Request, raw []byte) error {
	select {
	case p.messages <- &Call{invite: request, raw: raw}:
		return send(conn, sip.NewResponseFromRequest(request, sip.StatusOK, "OK", nil))
	default:
		return send(conn, sip.NewResponseFromRequest(request, sip.StatusBusyHere, "Busy Here", nil))
	}
}

// Message sends a text outside any call, to a URI whose host is an IP address. The channel delivers the final status.
func (p *PSAP) Message(to, text string) (<-chan int, error) {
	c, err := p.newOutgoing(to, sip.MESSAGE)
	if err != nil {
		return nil, err
	}
	return c.outcome, c.request(sip.MESSAGE, 1, rand.Text(), "text/plain", []byte(text))
}
