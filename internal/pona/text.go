package pona

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/voip/rtt"
	"github.com/emsvc/emsvc/sip"
)

const (
	// typingPause ends a line for a PSAP that takes only messages. A caller may not get as far as Enter.
	typingPause = 3 * time.Second
	// messagePatience also bounds how long last words delay a hang-up.
	messagePatience = 4 * time.Second
	// deliveryPatience is half of what a MESSAGE's sender has.
	deliveryPatience = 16 * time.Second
	maxOutbox        = 256
)

// typing is the caller's text on its way. It waits for the answer, and then goes as
// real-time text, or line by line in messages if the PSAP has none.
type typing struct {
	typed   string
	last    time.Time
	outbox  []string
	sending bool
}

func (c *call) takeText(now time.Time, m connection.Message) {
	switch t := &c.typing; {
	case len(t.typed)+len(m.Text) > rtt.MaxUnsent, len(t.outbox) >= maxOutbox:
		c.failText()
	case m.Whole:
		t.outbox = append(t.outbox, m.Text)
	default:
		t.typed, t.last = t.typed+m.Text, now
	}
	c.flushText(false)
}

func (c *call) failText() {
	if c.peer.pona.health.count(textFailed); c.peer.conn.Queued() < maxUnread {
		c.told.status = 0 // each time, or the next line would seem to have got through
	}
	c.tellState(connection.TextFailed)
}

// flushText sends what it can. With all, that includes a line that is not finished.
func (c *call) flushText(all bool) {
	t := &c.typing
	if c.sip == nil {
		return
	}
	if t.typed != "" && c.bridge.HasText() {
		if !c.bridge.Type(t.typed) {
			c.failText()
		}
		t.typed = ""
	}
	end := strings.LastIndexByte(t.typed, '\n') + 1
	if all || time.Since(t.last) >= typingPause {
		end = len(t.typed)
	}
	if lines := strings.TrimSpace(rtt.Erase(t.typed[:end])); lines != "" {
		t.outbox = append(t.outbox, lines)
	}
	if t.typed = t.typed[end:]; len(t.outbox) > 0 && !t.sending {
		t.sending = true
		go c.sendOutbox()
	}
}

func (c *call) sendOutbox() {
	for failed := false; ; {
		var (
			text   string
			dialog Dialog
		)
		c.peer.act(func(time.Time) {
			t, over := &c.typing, c.peer.call != c
			if failed && !over {
				c.failText()
			}
			if t.sending = len(t.outbox) > 0 && c.sip != nil && (!failed || !over); t.sending {
				dialog, text, t.outbox = c.sip, t.outbox[0], t.outbox[1:]
			} else if over {
				c.letGo(c.sip)
			}
		})
		if dialog == nil {
			return
		}
		ctx, cancel := context.WithTimeout(context.Background(), messagePatience)
		failed = dialog.Send(ctx, text) != nil
		cancel()
	}
}

// serveMessage brings a PSAP's text to a terminal that has called, and waits until that has it.
func (p *PONA) serveMessage(to sip.Callee, text string) sip.Refusal {
	binding, found := p.bindingFor(to)
	if !found {
		return p.unknown()
	}
	if why, answered := p.askHolder(binding, textTopic, text, deliveryPatience+askPatience); answered {
		return why
	}
	return p.find(binding.Connection).deliver(text)
}

// deliver takes a nil peer for one that there is no room for.
func (p *peer) deliver(text string) (why sip.Refusal) {
	if p == nil {
		return sip.Unavailable
	}
	delivered := make(chan struct{})
	p.act(func(time.Time) {
		if why = sip.Busy; p.conn.Queued() < maxUnread && !p.stopped {
			why, p.deliveries = 0, append(p.deliveries, delivered)
			p.conn.Send(connection.Message{Type: connection.Text, Text: text, Whole: true})
		}
	})
	if why != 0 {
		return why
	}
	select {
	case <-delivered:
		p.pona.health.count(messageDelivered)
		return 0
	case <-time.After(min(p.pona.config.Load().Callback.PageFor, deliveryPatience)):
		p.act(func(time.Time) {
			if p.call == nil && slices.Contains(p.deliveries, delivered) { // or it would come long after the PSAP was told that it had not
				p.abandon()
			}
		})
		return sip.Unavailable
	}
}

// abandon drops what the terminal has yet to get. No text among that may then pass for delivered.
func (p *peer) abandon() {
	p.deliveries = nil
	p.conn.Abandon()
}
