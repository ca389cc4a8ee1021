package gateway

import (
	"sync/atomic"
	"unicode/utf8"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/terminal"
)

// maxTypedLine is the length in bytes at which a call-taker's unfinished line is sent anyway.
const maxTypedLine = 1000

// Call is one call or callback on a line. A front passes it what the phone sends, from any goroutine.
type Call struct {
	line  *line
	test  atomic.Bool
	media Media  // nil until the front has opened it
	typed string // the call-taker's unfinished line, for a phone without real-time text
}

// Caller returns the call's phone.
func (c *Call) Caller() Caller { return c.line.caller }

// IsTest reports whether the PONA has said that the call is a test. The number alone cannot tell, since 933 is real in some countries.
func (c *Call) IsTest() bool { return c.test.Load() }

// WasAnswered reports whether the phone's call on this line was answered. A restored line counts as answered.
func (c *Call) WasAnswered() bool { return c.line.wasAnswered.Load() }

// SendPacket sends the PSAP an RTP packet of G.711. It does not keep the packet.
func (c *Call) SendPacket(packet []byte) { c.line.terminal.SendPacket(packet) }

// Type sends the PSAP real-time text.
func (c *Call) Type(text string) { c.countFailure(c.line.terminal.Type(text)) }

// Send sends the PSAP a whole message.
func (c *Call) Send(text string) { c.countFailure(c.line.terminal.Send(text)) }

// Press sends the PSAP keys as DTMF.
func (c *Call) Press(keys string) { c.countFailure(c.line.terminal.Press(keys)) }

func (c *Call) countFailure(err error) {
	if err != nil {
		c.line.gateway.health.count(textFailed)
	}
}

// talk carries an answered call until either side hangs up.
func (c *Call) talk(dialog Dialog) {
	l := c.line
	l.dialog.Store(&dialog)
	l.setState(inCall)
	defer l.dialog.Store(nil)
	defer dialog.Hangup()
	for {
		select {
		case <-dialog.Done():
			l.terminal.Hangup()
			return
		case <-l.ctx.Done():
			l.terminal.Hangup()
			return
		case packet := <-l.terminal.Packets():
			c.media.Play(packet)
		case e, open := <-l.terminal.Events():
			if !open || e.Kind == terminal.Ended {
				return
			}
			c.forward(e)
		}
	}
}

// forward passes the call-taker's keys and text on to the phone.
func (c *Call) forward(e terminal.Event) {
	switch {
	case e.Kind == terminal.Digits:
		c.media.Press(e.Text)
	case e.Kind == terminal.Status && e.Status == connection.TextFailed.String():
		c.line.reportLostText()
	case e.Kind == terminal.Text && e.Whole:
		c.line.queueText(e.Text)
	case e.Kind == terminal.Text:
		c.forwardTyping(e.Text)
	}
}

// forwardTyping sends real-time text as it is, or line by line to a phone that has none.
func (c *Call) forwardTyping(keys string) {
	if c.media.HasText() {
		sent := c.media.Type(keys)
		if !sent {
			c.line.gateway.health.count(textFailed)
		}
		return
	}
	var lines []string
	lines, c.typed = applyKeys(c.typed, keys)
	for _, text := range lines {
		c.line.queueText(text)
	}
}

// applyKeys adds keystrokes to an unfinished line. It returns the lines that they finish, and the new unfinished line.
func applyKeys(unfinished, keys string) (lines []string, _ string) {
	for _, key := range keys {
		if key == '\b' {
			_, size := utf8.DecodeLastRuneInString(unfinished)
			unfinished = unfinished[:len(unfinished)-size]
		} else if key != '\n' {
			unfinished += string(key)
		}
		if key == '\n' || len(unfinished) >= maxTypedLine {
			lines = append(lines, unfinished)
			unfinished = ""
		}
	}
	return lines, unfinished
}

func (c *Call) closeMedia() {
	if c.media != nil {
		c.line.queueText(c.typed)
		c.media.Close()
	}
}
