package pona

import (
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/sip"
)

const (
	// absentAfter is how long a call must have been mute for a callback to replace it.
	absentAfter = 4 * time.Second
	// While a terminal is paged the PSAP hears ringing, or a carrier would give up. It is repeated within a minute (RFC 3261 §13.3.1.1).
	ringAfter, ringInterval = 2 * time.Second, 50 * time.Second
)

// usualFormats are assumed of a terminal until it answers, if we no longer know what it called with.
var usualFormats = codec.Describe(codec.MuLaw.Codec(), codec.ALaw.Codec(), codec.Text)

func closed(signal chan struct{}) bool {
	select {
	case <-signal:
		return true
	default:
		return false
	}
}

// ringing reports whether c is a callback that the terminal has not answered.
func (c *call) ringing() bool { return c.answers != nil && !closed(c.answers) }

// progress takes a terminal's message about a ringing callback.
func (c *call) progress(m connection.Message) {
	switch {
	case m.Type == connection.Ringing && !closed(c.rings):
		close(c.rings)
		c.recordRinging()
	case m.Type == connection.Answer:
		c.peer.caller.Formats = m.Formats
		c.bridge.SetCodecs(codec.Codecs(m.Formats))
		close(c.answers)
	}
}

func (c *call) offerCallback() {
	c.send(connection.Message{Type: connection.Callback, Window: c.peer.pona.config.Load().Callback.Window})
}

// bindingFor returns that of a token, or of a callback number if a trunk has dialled it.
func (p *PONA) bindingFor(to sip.Callee) (callback.Binding, bool) {
	if binding, err := p.bindings.byToken(strings.ToLower(to.User)); err == nil {
		return binding, true
	}
	trusted := to.Trunk || slices.ContainsFunc(p.config.Load().Callback.Trunks, func(n Network) bool { return n.Contains(to.Source) })
	for _, number := range []string{to.User, to.To} {
		if id, lent := p.numbers.holder(time.Now(), number); lent && !trusted {
			p.health.raise(untrustedTrunk, "a callback number was dialled from "+to.Source.String()+", which is not among callback.trunks")
			break
		} else if binding, err := p.bindings.byConnection(id); lent && err == nil {
			return binding, true
		}
	}
	p.health.count(unknownToken) // not logged: anybody can send these
	return callback.Binding{}, false
}

// ringFor starts a callback, or returns why it cannot.
func (p *PONA) ringFor(in Incoming) (c *call, why sip.Refusal) {
	binding, found := p.bindingFor(in.Called())
	if !found {
		return nil, p.unknown()
	}
	if why, _ := p.askHolder(binding, yieldTopic, "", askPatience); why != 0 {
		return nil, why
	}
	// A peer may leave memory just as it is wanted.
	for tries, stopped := 0, true; stopped && tries < 3; tries++ {
		peer := p.find(binding.Connection)
		if why = sip.Unavailable; peer == nil {
			break
		}
		peer.act(func(now time.Time) {
			if stopped = peer.stopped; !stopped {
				c, why = peer.ring(now, in)
			}
		})
	}
	return c, why
}

func (p *PONA) serveCallback(in Incoming) {
	c, why := p.ringFor(in)
	if c != nil {
		why = c.await(in)
	}
	if why != 0 && why != sip.NotFound && why != sip.TryAnother {
		p.health.count(callbackRefused)
		p.log.Info("callback refused", "status", int(why))
	}
	if why != 0 {
		in.Refuse(why)
	}
}

// await follows a ringing callback to its end, and returns why it is refused, if it is.
func (c *call) await(in Incoming) sip.Refusal {
	hangUp := func() { c.act(func(time.Time) { c.peer.end(c, connection.HungUp, true) }) }
	for rings, again := c.rings, time.After(ringAfter); ; {
		select {
		case <-rings:
			in.Ring()
			rings, again = nil, time.After(ringInterval)
			continue
		case <-again:
			in.Ring()
			again = time.After(ringInterval)
			continue
		case <-c.answers:
			if answered, err := in.Answer(); err != nil {
				hangUp()
			} else {
				c.connect(answered, callbackAnswered)
			}
		case <-in.Cancelled():
			hangUp()
		case <-c.ctx.Done():
			return refusalFor(c.reason)
		}
		return 0
	}
}

func refusalFor(reason connection.Reason) sip.Refusal {
	switch reason {
	case connection.Busy, connection.HungUp:
		return sip.Busy
	case connection.Unsupported:
		return sip.NotAcceptable
	}
	return sip.Unavailable
}

// broken reports whether a call has stopped carrying anything in one direction. A PSAP
// calls back because its call broke, which we may not have been told.
func (c *call) broken(now time.Time) bool {
	return c.sip != nil && (c.pickup.doubted || c.peer.silence(now, c.started) >= absentAfter || min(now.Sub(c.bridge.Heard()), now.Sub(c.started)) >= absentAfter)
}

// makeWay ends a call that a callback may replace, or returns why it may not.
func (p *peer) makeWay(now time.Time) sip.Refusal {
	switch old := p.call; {
	case old != nil && !old.test && !old.broken(now):
		return sip.Busy
	case old != nil:
		p.ended = &old.id
		p.end(old, connection.Lost, true)
	case p.inherited != nil: // its PONA has gone
		p.ended, p.inherited = &p.inherited.ID, nil
	}
	return 0
}

func (p *peer) ring(now time.Time, in Incoming) (*call, sip.Refusal) {
	if why := p.makeWay(now); why != 0 {
		return nil, why
	}
	if p.caller.Formats == nil {
		p.caller.Formats = usualFormats
	}
	c := p.begin(now, rand.Uint32())
	e, where := p.describe(c.id)
	c.rings, c.answers = make(chan struct{}), make(chan struct{})
	c.beginRecord(e, where)
	if c.openBridge() != nil || in.TakeUp(e, c.bridge, c) != nil {
		p.end(c, connection.Lost, false)
		return nil, sip.Unavailable
	}
	if offer := in.Offer(); offer != nil && !c.bridge.CanAnswer(offer) {
		p.end(c, connection.Unsupported, false)
		return nil, sip.NotAcceptable
	}
	p.pona.log.Info("callback", "call", c.recordID)
	c.prioritise(e)
	p.save()
	c.offerCallback()
	return c, 0
}
