package call

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/callevent"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/sip"
)

// The PSAP is sent ringing after ringAfter even while the terminal is still being paged, or a carrier
// would give up. The ringing is repeated within a minute (RFC 3261 §13.3.1.1).
const ringAfter, ringInterval = 2 * time.Second, 50 * time.Second

// defaultFormats stand for a terminal's formats until it answers, if the binding does not have them.
var defaultFormats = codec.Describe(codec.MuLaw.Codec(), codec.ALaw.Codec(), codec.Text)

// callbackOffer is a callback from the PSAP's INVITE until the terminal answers. The session's lock guards it.
type callbackOffer struct {
	call *call
	// rang and answered tell the INVITE's goroutine of the terminal's progress. Each is closed once.
	rang, answered chan struct{}
}

// Callback takes a PSAP's INVITE. It returns once the callback has been answered or refused.
func (ctl *Controller) Callback(in Incoming) {
	c, why := ctl.startCallback(in)
	if c != nil {
		why = sip.Unavailable // This is the answer if the wait panics.
		c.session.guard(func() { why = c.offer.await(in) })
	}
	if why == 0 {
		return
	}
	if why != sip.NotFound && why != sip.TryAnother {
		ctl.Health.Count(health.CallbackRefused)
		ctl.Log.Info("callback refused", "status", int(why))
	}
	in.Refuse(why)
}

// startCallback offers a callback to its terminal, or returns why it cannot.
func (ctl *Controller) startCallback(in Incoming) (c *call, why sip.Refusal) {
	b, found := ctl.bindingFor(in.Called())
	if !found {
		return nil, ctl.refuseUnknown()
	}
	why = ctl.Cluster.AskToMakeWay(b)
	if why != 0 {
		return nil, why
	}
	const tries = 3 // A session may leave memory just as it is wanted.
	for range tries {
		s := ctl.find(b.Connection)
		if s == nil {
			break
		}
		s.withLock(s.unlessStopped(func(now time.Time) { c, why = s.offerCallback(now, in) }))
		if c != nil || why != 0 {
			return c, why
		}
	}
	return nil, sip.Unavailable
}

// bindingFor returns the binding of a callback token, or of a callback number if a trunk has dialled that.
func (ctl *Controller) bindingFor(to sip.Callee) (_ callback.Binding, found bool) {
	if b, err := ctl.Bindings.ByToken(strings.ToLower(to.User)); err == nil {
		return b, true
	}
	isTrunk := to.Trunk || slices.ContainsFunc(ctl.Settings().Trunks, func(network netip.Prefix) bool { return network.Contains(to.Source) })
	for _, number := range []string{to.User, to.To} {
		id, assigned := ctl.Bindings.NumberHolder(time.Now(), number)
		if !assigned {
			continue
		}
		if !isTrunk {
			ctl.Health.Raise(health.UntrustedTrunk, "a callback number was dialled from "+to.Source.String()+", which is not among callback.trunks: add the address there if it is your carrier's")
			break
		}
		if b, err := ctl.Bindings.Load(id); err == nil {
			return b, true
		}
	}
	ctl.Health.Count(health.UnknownToken) // It is not logged, because anybody can send these.
	return callback.Binding{}, false
}

// refuseUnknown returns the answer to a callback that has no binding. A 404 is
// final, so the PONA gives it only if no other PONA can have the binding.
func (ctl *Controller) refuseUnknown() sip.Refusal {
	if ctl.Cluster.CaughtUp() {
		return sip.NotFound
	}
	return sip.TryAnother
}

func (s *session) offerCallback(now time.Time, in Incoming) (*call, sip.Refusal) {
	why := s.makeWay(now)
	if why != 0 {
		return nil, why
	}
	if s.lastRequest.Formats == nil {
		s.lastRequest.Formats = defaultFormats
	}
	c := &call{session: s, id: rand.Uint32(), kind: callbackCall, state: paging}
	c.offer = &callbackOffer{c, make(chan struct{}), make(chan struct{})}
	d := s.describe(c.id)
	c.incident = d.emergency.Incident
	c.begin(now)

	failure, prepared := c.offer.prepare(in, &d)
	event := c.startEvent(&d)
	event.Refused = !prepared
	c.reportStart(event)
	if !prepared {
		c.end(failure)
		return nil, refusalFor(failure)
	}
	s.Log.Info("callback", "call", c.incident)
	s.save()
	c.offer.send()
	return c, 0
}

// prepare opens the callback's media, and checks that the PSAP's offer has something for the terminal.
func (o *callbackOffer) prepare(in Incoming, d *description) (failure connection.Reason, ok bool) {
	c := o.call
	opened := c.openMedia()
	if !opened {
		return connection.Lost, false
	}
	err := in.TakeUp(d.emergency, c.media, psapSide{c})
	if err != nil {
		return connection.Lost, false
	}
	offer := in.Offer()
	return connection.Unsupported, offer == nil || c.media.CanAnswer(offer)
}

func (o *callbackOffer) send() {
	c := o.call
	c.send(connection.Message{Type: connection.Callback, Window: c.session.Settings().CallbackWindow})
}

// handleReply takes a terminal's message about a callback that it has yet to answer.
func (o *callbackOffer) handleReply(m connection.Message) {
	c := o.call
	switch {
	case m.Type == connection.Ringing && c.state == paging:
		c.enter(ringing)
		close(o.rang)
		c.session.observe(func(o callevent.Observer) { o.Ringing(c.incident) })
	case m.Type == connection.Answer:
		c.session.lastRequest.Formats = m.Formats
		c.media.SetCodecs(codec.Codecs(m.Formats))
		c.enter(answering)
		close(o.answered)
	}
}

// await follows a callback until it is answered or over, and returns why it is refused, if it is. It runs without the lock.
func (o *callbackOffer) await(in Incoming) sip.Refusal {
	c := o.call
	hangUp := func(time.Time) { c.endAndTellTerminal(connection.HungUp) }
	rang, ringAgain := o.rang, time.After(ringAfter)
	for {
		select {
		case <-rang:
			rang = nil
		case <-ringAgain:
		case <-o.answered:
			dialog, err := in.Answer()
			if err != nil {
				c.withLock(hangUp)
			} else {
				c.connect(dialog, health.CallbackAnswered)
			}
			return 0
		case <-in.Cancelled():
			c.withLock(hangUp)
			return 0
		case <-c.ctx.Done():
			return refusalFor(c.endReason)
		}
		in.Ring()
		ringAgain = time.After(ringInterval)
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

// makeWay ends a call that a callback may replace, or returns why the callback must be refused.
func (s *session) makeWay(now time.Time) sip.Refusal {
	switch old := s.call; {
	case old != nil && old.kind != testCall && !old.isBroken(now):
		return sip.Busy
	case old != nil:
		s.lastEnded = new(old.id)
		old.endAndTellTerminal(connection.Lost)
	case s.inherited != nil: // The PONA that had this call has gone.
		s.lastEnded, s.inherited = new(s.inherited.ID), nil
	}
	return 0
}

// isBroken reports whether an answered call has stopped carrying anything in one direction.
// A PSAP calls back because its call broke, and the PONA may not have been told of that.
func (c *call) isBroken(now time.Time) bool {
	if c.dialog == nil {
		return false
	}
	psapSilence := min(now.Sub(c.media.Heard()), now.Sub(c.started))
	return c.state == resuming || c.session.silence(now, c.started) >= absentAfter || psapSilence >= absentAfter
}
