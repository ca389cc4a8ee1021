package ponatest

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/pona/call"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/sip"
)

// Trunk is the address that the PSAP's callbacks come from.
var Trunk = netip.MustParseAddr("192.0.2.200")

// PSAP is the call centre that every route leads to.
type PSAP struct {
	site *Site

	// mu guards the PSAP, its calls and their media sessions. It is never held while a PONA is called.
	mu      sync.Mutex
	calls   []*Call
	awaited int
	notices []string
	down    bool
}

// Call is a call, a text or a callback, as the PSAP sees it.
type Call struct {
	Emergency sip.Emergency
	Routes    []sip.Route
	// Text is what came in place of a call: a text, or the event of a sensor's alert.
	Text string

	psap     *PSAP
	id       string
	answered chan struct{}
	ended    chan struct{}

	observer sip.Observer
	media    *mediaSession // where its RTP goes
	dialog   *dialog       // where its BYE goes
	over     bool
	held     bool
	heard    int
	rang     bool
	refusal  sip.Refusal
	moves    []sip.Emergency
	received []string
}

// newCall needs the lock.
func (p *PSAP) newCall() *Call {
	c := &Call{psap: p, id: fmt.Sprint("call-", len(p.calls)), answered: make(chan struct{}), ended: make(chan struct{})}
	p.calls = append(p.calls, c)
	return c
}

func (p *PSAP) locked(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f()
}

func (p *PSAP) close() {
	p.locked(func() {
		for _, c := range p.calls {
			c.end()
		}
	})
}

// SetDown makes every route fail its probes, or work again.
func (p *PSAP) SetDown(down bool) { p.locked(func() { p.down = down }) }

// AwaitCall waits for the next call or text from a PONA.
func (p *PSAP) AwaitCall() (next *Call) {
	p.site.T.Helper()
	p.site.Await("the PSAP is called", func() bool {
		p.locked(func() {
			if placed := p.placed(); len(placed) > p.awaited {
				next = placed[p.awaited]
				p.awaited++
			}
		})
		return next != nil
	})
	return next
}

// Calls returns how many calls and texts have come from PONAs.
func (p *PSAP) Calls() int { return len(locked(&p.mu, p.placed)) }

// placed leaves out the callbacks. It needs the lock.
func (p *PSAP) placed() []*Call {
	return slices.DeleteFunc(slices.Clone(p.calls), func(c *Call) bool { return c.Routes == nil })
}

// Notices returns the texts that PONAs have sent to the site's own staff by SIP.
func (p *PSAP) Notices() []string {
	return locked(&p.mu, func() []string { return slices.Clone(p.notices) })
}

// CallBack calls a callback token or a callback number at a PONA.
func (p *PSAP) CallBack(at *PONA, user string) *Call {
	c, a := locked(&p.mu, p.newCall), at.process.Load().agent
	go a.callback(&incoming{call: c, agent: a, to: sip.Callee{User: user, Source: Trunk}})
	return c
}

// SendText sends a text outside any call, and returns 0 once it has been delivered.
func (p *PSAP) SendText(at *PONA, user, text string) sip.Refusal {
	return at.process.Load().agent.config.Message(sip.Callee{User: user, Source: Trunk}, text)
}

// Presence dereferences a SIP location URI.
func (p *PSAP) Presence(at *PONA, locationToken string) (sip.Presence, bool) {
	return at.process.Load().agent.config.Locate(locationToken)
}

// LocationURL returns the HTTP location URI that a PONA would put in the call's INVITE.
func (c *Call) LocationURL(at *PONA) string {
	return at.process.Load().agent.config.LocationURL(at.SIP.Addr(), c.Emergency.LocationToken)
}

// Progress reports a step of the call, such as ringing, to the PONA.
func (c *Call) Progress(step sip.Progress) { c.currentObserver().Progress(step) }

// Message sends a text within the call.
func (c *Call) Message(text string) { c.currentObserver().Message(text) }

func (c *Call) currentObserver() sip.Observer {
	return locked(&c.psap.mu, func() sip.Observer { return c.observer })
}

func (c *Call) currentMedia() *mediaSession {
	return locked(&c.psap.mu, func() *mediaSession { return c.media })
}

// Type sends real-time text.
func (c *Call) Type(text string) { c.currentMedia().terminal.Text(text) }

// Press sends a DTMF key.
func (c *Call) Press(key byte) { c.currentMedia().terminal.Key(key) }

// UseRealTimeText makes the PSAP take real-time text. Otherwise it takes only messages.
func (c *Call) UseRealTimeText() { c.psap.locked(func() { c.media.realTimeText = true }) }

// Hold puts the caller on hold, or takes the call back.
func (c *Call) Hold(held bool) {
	c.psap.locked(func() { c.held = held })
	c.currentMedia().terminal.Changed()
}

// Answer answers the call, or accepts the text.
func (c *Call) Answer() { close(c.answered) }

// HangUp ends the call, or cancels a callback that has not been answered.
func (c *Call) HangUp() {
	c.psap.locked(func() {
		if c.dialog != nil {
			c.dialog.end(sip.ErrHungUp)
		}
		c.end()
	})
}

// Forget ends the call without telling the PONA, as a PSAP that has restarted would.
func (c *Call) Forget() { c.psap.locked(c.end) }

// end needs the lock.
func (c *Call) end() {
	if !c.over {
		c.over = true
		close(c.ended)
	}
}

// speak sends speech for as long as the call lasts.
func (c *Call) speak() {
	for ticks := time.Tick(tick); ; {
		select {
		case <-c.ended:
			return
		case <-ticks:
		}
		if m := c.currentMedia(); m.receive() {
			m.terminal.Media(codec.AudioStream, speech)
		}
	}
}

// Over reports whether the call has ended at the PSAP.
func (c *Call) Over() bool { return locked(&c.psap.mu, func() bool { return c.over }) }

// AwaitEnd waits until the call has ended, and returns the status with which a callback was refused, or 0.
func (c *Call) AwaitEnd() sip.Refusal {
	c.psap.site.T.Helper()
	c.psap.site.Await("the call has ended at the PSAP", c.Over)
	return locked(&c.psap.mu, func() sip.Refusal { return c.refusal })
}

// Rang reports whether the PSAP has been told that its callback rings.
func (c *Call) Rang() bool { return locked(&c.psap.mu, func() bool { return c.rang }) }

// Heard returns how many packets of speech have reached the PSAP.
func (c *Call) Heard() int { return locked(&c.psap.mu, func() int { return c.heard }) }

// Received returns the texts and the keys that the caller has sent within the call.
func (c *Call) Received() []string {
	return locked(&c.psap.mu, func() []string { return slices.Clone(c.received) })
}

// Moves returns the updates of the caller's location.
func (c *Call) Moves() []sip.Emergency {
	return locked(&c.psap.mu, func() []sip.Emergency { return slices.Clone(c.moves) })
}

// With returns the PONA that has the call's dialog.
func (c *Call) With() *PONA {
	return locked(&c.psap.mu, func() *PONA { return c.dialog.agent.process.machine })
}

// incoming is a callback, as a PONA sees it.
type incoming struct {
	call  *Call
	agent *agent
	to    sip.Callee
}

func (in *incoming) Called() sip.Callee         { return in.to }
func (in *incoming) Offer() []byte              { return nil }
func (in *incoming) Cancelled() <-chan struct{} { return in.call.ended }
func (in *incoming) Ring()                      { in.call.psap.locked(func() { in.call.rang = true }) }

func (in *incoming) TakeUp(_ sip.Emergency, m sip.Media, observer sip.Observer) error {
	in.call.psap.locked(func() { in.call.media, in.call.observer = m.(*mediaSession), observer })
	return nil
}

func (in *incoming) Refuse(why sip.Refusal) {
	in.call.psap.locked(func() {
		in.call.refusal = why
		in.call.end()
	})
}

func (in *incoming) Answer() (call.Dialog, error) {
	if in.call.Over() {
		return nil, sip.ErrHungUp
	}
	return in.agent.connect(in.call), nil
}
