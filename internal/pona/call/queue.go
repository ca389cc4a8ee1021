package call

import (
	"cmp"
	"fmt"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/health"
)

// A call that gets no slot is never refused. It stays queued for as long as its terminal is there.
// Meanwhile the terminal asks other PONAs for a slot, and leaves if one of them has one.

// triesPerInterval bounds how many queued calls try for a slot in each checkInterval, so that they cost the calls in progress little.
const triesPerInterval = 250

// queueEntry is what a call needs only while it is queued.
type queueEntry struct {
	request connection.Message
	// proceeding and limit are what the terminal is to be told, once it has shown that it is really there.
	proceeding connection.Message
	limit      health.Counter
	informed   bool
}

// enqueue takes a terminal's request, and places the call at once if there is a slot for it.
func (s *session) enqueue(now time.Time, request connection.Message) {
	s.setQueuedCall(&call{session: s, id: request.CallID, state: queued, started: now, queue: &queueEntry{request: request}})
	s.serveQueuedCall(now)
}

// setQueuedCall replaces the queued call with another, or with nil.
func (s *session) setQueuedCall(next *call) {
	if old := s.queuedCall; old != nil {
		s.queuedCalls.Add(-1)
		if old.state == queued {
			old.enter(ended)
		}
	}
	s.queuedCall = next
	if next != nil {
		s.queuedCalls.Add(1)
	}
}

// nextSlotTry is off the grid of the calls' timers, or all queued calls would wake at once.
func (s *session) nextSlotTry(now time.Time) time.Time {
	if !s.queuedCall.queue.informed {
		return now.Add(checkInterval)
	}
	return now.Add(checkInterval * time.Duration(1+s.queuedCalls.Load()/triesPerInterval))
}

// serveQueuedCall places the queued call if it can, and gives it up if its terminal has gone.
func (s *session) serveQueuedCall(now time.Time) {
	c := s.queuedCall
	if silence := s.silence(now, c.started); silence > absentAfter {
		dropped := s.lastDropped.Load()
		ownFault := dropped != nil && now.Sub(*dropped) < absentAfter // The PONA is overloaded, and has dropped the terminal's frames.
		if !ownFault || silence >= callTimeout {
			s.setQueuedCall(nil)
			s.discardUnsent()
			s.sendEnd(c.id, connection.Lost)
		}
		return
	}
	s.lastRequest = c.queue.request
	if limits := s.Settings().Limits; c.slot == nil || s.slots.mayTake(c.slot.source, limits) {
		c.tryForSlot(now, limits)
	}
	if c.state == queued && !c.queue.informed && s.conn.Heard().After(c.started) {
		c.sendQueued()
	}
}

func (c *call) tryForSlot(now time.Time, limits Limits) {
	s, isFirstTry := c.session, c.slot == nil
	inputs := s.locationInputs() // These are read first, so that no change goes unnoticed.
	d := s.describe(c.id)
	c.slot = &slot{source: s.source()}
	c.slot.forTexts = c.queue.request.Type == connection.Post
	if d.emergency.IsTest() {
		c.slot.preempt = func() { s.post(c.whileCurrent(c.preempt)) }
	}
	limit, ok := s.slots.take(now, c.slot, limits)
	if ok {
		c.location.inputs = inputs
		c.place(now, &d)
		return
	}
	c.queue.proceeding, c.queue.limit = s.proceeding(&d), limit
	if isFirstTry {
		s.Health.Raise(limit, fmt.Sprintf("calls from node %s have had to wait, because of [limits]: check `pona calls` for a flood, and raise the limits if the calls are real", c.slot.node))
	}
}

// sendQueued tells the terminal that it has to wait.
func (c *call) sendQueued() {
	status := connection.Message{Type: connection.Status, State: connection.Waiting}
	if c.queue.limit == health.WaitedForCapacity { // A source that has had its share gets no more at another PONA.
		status.Mark = chain.MarkOf(c.session.Node)
	}
	c.queue.informed = true
	c.send(c.queue.proceeding)
	c.send(status)
}

// preempt ends a test whose slot a real call has taken.
func (c *call) preempt(time.Time) {
	c.session.Health.Count(health.TestDisplaced)
	c.endAndTellTerminal(connection.Busy)
}

// offerSlot answers a caller who is queued at another PONA, but only if this one could put the call through now.
func (s *session) offerSlot(question connection.Message) {
	if !s.conn.Pending() && s.Relays.PSAPReachable() && s.slots.mayTake(s.source(), s.Settings().Limits) {
		s.conn.Send(connection.Message{Type: connection.Room, CallID: question.CallID, Mark: chain.MarkOf(s.Node)})
	}
}

// source returns who the session's calls count against. Each phone behind a gateway counts for itself.
func (s *session) source() source {
	hops := s.conn.Chain()
	from := sourceOf(hops, hops.Verified(s.id, s.Keys.HopKey))
	from.terminal = cmp.Or(s.reported.Phone.Source, from.terminal)
	return from
}
