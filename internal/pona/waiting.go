package pona

import (
	"fmt"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
)

// waiting is a call that has yet to get a place. It is never refused, and waits for as long as its
// terminal does. Meanwhile the terminal asks other PONAs for room, and leaves if one has some.
type waiting struct {
	request connection.Message
	since   time.Time
	seat    *seat // that it asks for
	// What it is to be told, once somebody is known to be there.
	proceeding connection.Message
	why        counter
	told       bool
}

// A crowd that waits must cost the calls in progress little, so it makes only so many tries in each watchInterval.
const crowdTries = 250

// wait replaces the call that waits, if any, with another or with nil.
func (p *peer) wait(w *waiting) {
	if p.waiting != nil {
		p.pona.crowd.Add(-1)
	}
	if p.waiting = w; w != nil {
		p.pona.crowd.Add(1)
	}
}

// nextTry is off the calls' grid, or a crowd would wake all at once.
func (p *peer) nextTry(now time.Time) time.Time {
	if !p.waiting.told {
		return now.Add(watchInterval)
	}
	return now.Add(watchInterval * time.Duration(1+p.pona.crowd.Load()/crowdTries))
}

func (p *peer) retry(now time.Time) {
	w := p.waiting
	if silence := p.silence(now, w.since); silence > absentAfter {
		if shed := p.shed.Load(); shed != nil && now.Sub(*shed) < absentAfter && silence < callSilence {
			return // the silence is of our own making
		}
		p.wait(nil)
		p.abandon()
		p.conn.Send(connection.Message{Type: connection.End, CallID: w.request.CallID, Reason: connection.Lost})
		return
	}
	p.caller = w.request
	if limits := p.pona.config.Load().Limits; w.seat == nil || p.pona.capacity.mayTake(w.seat.origin, limits) {
		p.tryForSeat(now, limits)
	}
	if p.waiting == w && !w.told && p.conn.Heard().After(w.since) {
		w.told = true
		status := connection.Message{Type: connection.Status, CallID: w.request.CallID, State: connection.Waiting}
		if w.why == waitedForCapacity { // a source that has had its share gets no more elsewhere
			status.Mark = chain.MarkOf(p.pona.self)
		}
		p.conn.Send(w.proceeding)
		p.conn.Send(status)
	}
}

func (p *peer) tryForSeat(now time.Time, limits Limits) {
	w, first := p.waiting, p.waiting.seat == nil
	grounds := p.grounds() // first, so that no change goes unnoticed
	e, where := p.describe(w.request.CallID)
	s := &seat{origin: p.origin()}
	s.posts = w.request.Type == connection.Post
	if w.seat = s; e.IsTest() {
		s.evict = func() { go p.act(func(time.Time) { p.displace(s) }) }
	}
	why, ok := p.pona.capacity.take(now, s, limits)
	if ok {
		p.wait(nil)
		c := p.begin(now, w.request.CallID)
		c.seat, c.told.grounds = s, grounds
		c.place(now, &e, &where)
		return
	}
	if w.proceeding, w.why = p.proceeding(e, where), why; first {
		p.pona.health.raise(why, fmt.Sprintf("calls from node %s have had to wait, because of [limits]", s.node))
	}
}

// answerRoom invites a caller that another PONA keeps waiting, if we could put it through.
func (p *peer) answerRoom(m connection.Message) {
	pona := p.pona
	if !p.conn.Pending() && !pona.cutOff.Load() && pona.capacity.mayTake(p.origin(), pona.config.Load().Limits) {
		p.conn.Send(connection.Message{Type: connection.Room, CallID: m.CallID, Mark: chain.MarkOf(pona.self)})
	}
}
