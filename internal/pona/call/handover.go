package call

import (
	"math"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/sip"
)

// These are the requests of the site's other PONAs. A connection has one owner: the PONA that its terminal last authenticated to.

// Yield follows the storing of another PONA's later copy of a binding. It does not wait.
func (ctl *Controller) Yield(theirs callback.Binding) {
	ctl.postToSession(theirs.Connection, func(s *session, now time.Time) { s.yield(now, theirs) })
}

// DropIfIdle takes an idle session out of memory, so that its frames are tunnelled to the PONA that wants them. It does not wait.
func (ctl *Controller) DropIfIdle(id chain.ConnectionID) {
	ctl.postToSession(id, func(s *session, _ time.Time) {
		if s.call == nil && s.queuedCall == nil && !s.isWanted() {
			s.drop()
		}
	})
}

// MakeWay ends a connection's call if a callback at another PONA may replace it, or returns why that callback must be refused. It may wait.
func (ctl *Controller) MakeWay(id chain.ConnectionID) (why sip.Refusal) {
	ctl.withSession(id, func(s *session, now time.Time) { why = s.makeWay(now) })
	return why
}

// postToSession is withSession without waiting. The work is never dropped, since two PONAs might then keep one call.
func (ctl *Controller) postToSession(id chain.ConnectionID, f func(*session, time.Time)) {
	if s := ctl.sessions.get(id); s != nil {
		s.tryOrPost(math.MaxInt32, s.unlessStopped(func(now time.Time) { f(s, now) }))
	}
}

// yield gives the connection up to a PONA that has heard from the terminal since this one did.
func (s *session) yield(now time.Time, theirs callback.Binding) {
	c := s.call
	switch {
	case s.isOwner && s.term > theirs.Term: // This PONA has claimed the connection again meanwhile.
		s.save()
		return
	case s.isWanted() && (!theirs.Engaged || theirs.Term == s.term):
		// The callback or the text goes on. This PONA claims the connection when the terminal answers.
		s.term, s.stamp, s.isOwner = theirs.Term, theirs.Stamp, false
		return
	case c != nil && c.state != resuming && !theirs.Engaged && now.Sub(s.conn.Heard()) < time.Second:
		// The terminal is in a call here, so the other PONA's term is later only because its clock is ahead.
		s.term = theirs.Term
		s.claim(now)
		return
	}
	s.isOwner = false
	if c != nil {
		s.Health.Count(health.CallHandedOver)
		if taken := savedStateOf(theirs).Call; taken != nil && taken.SIP.Dialog.CallID == c.dialogID() {
			c.handOver(connection.Busy)
		} else {
			c.end(connection.Busy)
		}
	}
	s.drop()
}

// mayBeTakenOver reports whether another PONA may have taken a silent call over without this one hearing of it.
// A BYE from here would then end the call there.
func (c *call) mayBeTakenOver(now time.Time) bool {
	others := c.session.Cluster
	// After a restart, the PONA cannot know which others it should be hearing.
	unsure := others.Partitioned() || others.Configured() && c.state == resuming
	return c.dialog != nil && unsure && now.Sub(c.media.Heard()) > absentAfter
}
