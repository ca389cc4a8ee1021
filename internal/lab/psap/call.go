package psap

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"sync"

	"github.com/emiago/sipgo/sip"
)

// Call is a call or a callback, as the PSAP sees it.
type Call struct {
	psap    *PSAP
	conn    net.Conn // conn is the connection that carried the INVITE.
	invite  *sip.Request
	raw     []byte // raw is the INVITE as received. It is empty for a callback.
	branch  string // branch is the Via branch of a callback's INVITE.
	pitch   float64
	audio   *audioStream
	text    *textStream // text is nil without real-time text.
	outcome chan int
	rings   chan struct{}
	ring    func()
	ended   chan struct{}
	end     func()

	mu               sync.Mutex
	from, to, target string
	latest           net.Conn // latest is the connection of the last target refresh.
	answered         bool
	cseq             uint32 // cseq is the highest CSeq received.
	refusing         bool
	requests         []*Call
	faults           []string
}

func (p *PSAP) newCall(conn net.Conn, invite *sip.Request) (*Call, error) {
	audio, err := p.openAudio()
	if err != nil {
		return nil, err
	}
	c := &Call{
		psap: p, conn: conn, latest: conn, invite: invite, branch: rand.Text(), audio: audio,
		outcome: make(chan int, 1), rings: make(chan struct{}), ended: make(chan struct{}),
	}
	c.ring = sync.OnceFunc(func() { close(c.rings) })
	c.end = sync.OnceFunc(func() {
		audio.close()
		close(c.ended)
	})
	p.mu.Lock()
	defer p.mu.Unlock()
	p.calls[invite.CallID().Value()] = c
	return c, nil
}

// Invite returns the INVITE exactly as it came.
func (c *Call) Invite() string { return string(c.raw) }

// Header returns the first value of a header of the INVITE, or "" if there is none.
func (c *Call) Header(name string) string {
	if header := c.invite.GetHeader(name); header != nil {
		return header.Value()
	}
	return ""
}

// Contact returns the URI at which the caller can be called back.
func (c *Call) Contact() string { return c.invite.Contact().Address.String() }

// Ended is closed when the call is over, answered or not.
func (c *Call) Ended() <-chan struct{} { return c.ended }

// Rings is closed once a callback is ringing.
func (c *Call) Rings() <-chan struct{} { return c.rings }

// Outcome delivers the final status of a callback's INVITE.
func (c *Call) Outcome() <-chan int { return c.outcome }

// Ring tells the caller that the call is ringing.
func (c *Call) Ring() error { return c.Respond(sip.StatusRinging, "Ringing") }

// Respond answers the INVITE with anything but success.
func (c *Call) Respond(status int, reason string) error {
	if status >= 300 {
		c.end()
	}
	return send(c.conn, c.response(c.invite, status, reason, nil))
}

// Answer accepts the call, and sends a tone until it ends.
func (c *Call) Answer(pitch float64) error {
	offer, err := c.Part("application/sdp")
	if err == nil {
		err = c.audio.sendTone(offer, pitch)
	}
	c.mu.Lock()
	c.answered = true
	c.mu.Unlock()
	return errors.Join(err, send(c.conn, c.response(c.invite, sip.StatusOK, "OK", c.localSDP())))
}

// Hangup ends a call, or cancels a callback that has not been answered.
func (c *Call) Hangup() error {
	c.mu.Lock()
	answered := c.answered
	c.mu.Unlock()
	if !answered {
		return c.request(sip.CANCEL, 1, c.branch, "", nil)
	}
	defer c.end()
	return c.request(sip.BYE, 2, rand.Text(), "", nil)
}

func (c *Call) localSDP() []byte { return append(c.audio.localSDP(), c.text.localSDP()...) }

func (c *Call) contact() string {
	return "<sip:" + c.psap.User + "@" + c.psap.address.String() + ";transport=tcp>"
}

func (c *Call) response(request *sip.Request, status int, reason string, sdp []byte) *sip.Response {
	response := sip.NewResponseFromRequest(request, status, reason, sdp)
	response.AppendHeader(sip.NewHeader("Contact", c.contact()))
	if sdp != nil {
		response.AppendHeader(sip.NewHeader("Content-Type", "application/sdp"))
	}
	return response
}

func (c *Call) request(method sip.RequestMethod, cseq int, branch, contentType string, body []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	extra := ""
	if method == sip.INVITE {
		extra = "Contact: " + c.contact() + "\r\nPriority: psap-callback\r\n"
	}
	if body != nil {
		extra += "Content-Type: " + contentType + "\r\n"
	}
	message := fmt.Appendf(nil, "%s %s SIP/2.0\r\nVia: SIP/2.0/TCP %s;branch=z9hG4bK%s\r\nMax-Forwards: 70\r\n"+
		"From: %s\r\nTo: %s\r\nCall-ID: %s\r\nCSeq: %d %[1]s\r\n%[9]sContent-Length: %d\r\n\r\n%s",
		method, c.target, c.psap.address, branch, c.from, c.to, c.invite.CallID().Value(), cseq, extra, len(body), body)
	_, err := c.latest.Write(message)
	if err != nil && c.answered { // A dialog outlives its connection.
		var again net.Conn
		again, err = c.psap.dial(c.target)
		if err == nil {
			c.latest = again
			_, err = again.Write(message)
		}
	}
	return err
}

// progress handles a response to one of the PSAP's own requests.
func (c *Call) progress(response *sip.Response) (err error) {
	if response.StatusCode == sip.StatusRinging {
		c.ring()
	}
	if response.CSeq().MethodName == sip.MESSAGE && !response.IsProvisional() {
		c.end()
		c.outcome <- response.StatusCode
	}
	if response.CSeq().MethodName != sip.INVITE || response.IsProvisional() {
		return nil
	}
	c.mu.Lock()
	again, branch := c.answered, c.branch
	c.to = response.To().Value()
	c.answered = response.IsSuccess()
	if contact := response.Contact(); contact != nil && c.answered && !again {
		c.target = contact.Address.String()
	}
	c.mu.Unlock()
	if response.IsSuccess() {
		branch = rand.Text()
		if !again {
			err = c.audio.sendTone(response.Body(), c.pitch)
		}
	} else {
		c.end()
	}
	err = errors.Join(err, c.request(sip.ACK, 1, branch, "", nil))
	select {
	case c.outcome <- response.StatusCode:
	default:
	}
	return err
}
