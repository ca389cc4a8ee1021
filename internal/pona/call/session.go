package call

import (
	"bytes"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/health"
)

const (
	// callTimeout is how long a call waits for a terminal that has vanished.
	callTimeout = 30 * time.Second
	// absentAfter is how long one end must have been silent to count as gone, where something else is waiting.
	absentAfter = 4 * time.Second
	// idleTimeout is when a silent session leaves memory. Its binding stays.
	idleTimeout = 60 * time.Second
	// checkInterval is how often a call's timeouts are checked.
	checkInterval = 250 * time.Millisecond
	// Those checks fall on multiples of checkGrid, so that many calls share one wake-up.
	checkGrid = checkInterval / 5
	// A terminal may change its path moveBurst times, and then once in each moveInterval. See [session.moveDebt].
	moveBurst, moveInterval = 16, 500 * time.Millisecond
)

// session is the PONA's end of one connection. The other end is a terminal, or a relay's daemon.
type session struct {
	*shared
	sessionLock
	id chain.ConnectionID
	// ingress is where the connection first came in.
	ingress ingressPort

	// These two are for the frame loop, which cannot wait for the lock.
	inCall atomic.Bool
	// lastDropped is when an overloaded PONA last dropped one of the session's frames unread.
	lastDropped atomic.Pointer[time.Time]

	conn    *connection.Conn
	stopped bool
	timer   *time.Timer
	wakeAt  time.Time // zero while the timer is not set
	// lastActive is when the session last had a call, or came into memory.
	lastActive time.Time
	// moveDebt rate-limits path changes. Each change moves it moveInterval further into the future. While it is
	// moveBurst intervals ahead, down frames omit FlagAdmitted, so relays grant the new path no per-call rate limit.
	moveDebt time.Time

	boundState
	// call is the call in progress. queuedCall waits for a slot. Both may be set, if a callback comes meanwhile.
	call, queuedCall *call
	pager            pager
	// deliveries are closed when the terminal has acknowledged everything that was sent to it.
	deliveries []chan struct{}

	// isRelay is set once the other end has reported its ports. isEnrolledRelay adds that it has proved who it is.
	isRelay, isEnrolledRelay bool
}

func newSession(sh *shared, conn *connection.Conn, ingress ingressPort) *session {
	s := &session{shared: sh, id: conn.Keys().ID(), ingress: ingress, conn: conn, lastActive: time.Now()}
	s.owner = s
	return s
}

// unlessStopped wraps work that must not be done once the session has stopped. It does not need the lock.
func (s *session) unlessStopped(do work) work {
	return func(now time.Time) {
		if !s.stopped {
			do(now)
		}
	}
}

// afterWork follows every piece of work under the lock.
func (s *session) afterWork(now time.Time) {
	if s.stopped {
		return
	}
	s.flush(now)
	if !s.conn.Pending() {
		for _, delivered := range s.deliveries {
			close(delivered)
		}
		s.deliveries = nil
	}
	s.page(now)
	s.setTimer(now)
}

func (s *session) flush(now time.Time) {
	for _, f := range s.conn.Flush(now) {
		s.sendFrame(now, f)
	}
}

// sendFrame marks the frames of calls and of enrolled relays as admitted, which gives them a rate limit of their own in the relays.
func (s *session) sendFrame(now time.Time, f chain.Frame) {
	admitted := (s.call != nil || s.isEnrolledRelay) && s.moveDebt.Sub(now) < moveBurst*moveInterval
	if admitted && bytes.Equal(f.Chain, s.conn.Chain()) {
		f.Flags = chain.FlagAdmitted
	}
	s.sendDown(f)
}

// setTimer only ever brings the timer forward. A check that comes early does no harm.
func (s *session) setTimer(now time.Time) {
	wake := now.Add(idleTimeout)
	if s.call != nil || s.isWanted() {
		wake = now.Add(checkInterval - now.Sub(s.started)%checkGrid)
	} else if s.queuedCall != nil {
		wake = s.nextSlotTry(now)
	}
	if s.conn.Pending() && s.conn.Deadline().Before(wake) {
		wake = s.conn.Deadline()
	}
	switch {
	case s.timer == nil:
		s.timer = time.AfterFunc(wake.Sub(now), func() { s.withLock(s.checkTimeouts) })
	case s.wakeAt.IsZero() || wake.Before(s.wakeAt):
		s.timer.Reset(wake.Sub(now))
	default:
		return
	}
	s.wakeAt = wake
}

// silence is how long the other end has been silent, counted from no earlier than since.
func (s *session) silence(now, since time.Time) time.Duration {
	return min(now.Sub(s.conn.Heard()), now.Sub(since))
}

// checkTimeouts runs when the session's timer fires.
func (s *session) checkTimeouts(now time.Time) {
	s.wakeAt = time.Time{}
	switch {
	case s.stopped:
	case s.call != nil:
		s.call.checkTimeouts(now)
	case s.queuedCall != nil:
		s.serveQueuedCall(now)
	case s.silence(now, s.lastActive) >= idleTimeout && !s.isWanted():
		s.drop()
	}
}

// discardUnsent drops the messages that the terminal has yet to get. No text among them may then count as delivered.
func (s *session) discardUnsent() {
	s.deliveries = nil
	s.conn.Abandon()
}

// stop ends the session. With leaveCall, an answered call is left for another session to resume.
func (s *session) stop(leaveCall bool) {
	s.setQueuedCall(nil)
	switch c := s.call; {
	case c == nil:
	case leaveCall && c.kind != testCall && c.dialogID() != "":
		s.isOwner = false // The binding must stay as it is, with the call in it.
		c.handOver(connection.Lost)
	default:
		c.end(connection.Lost)
	}
	s.markStopped()
}

func (s *session) markStopped() {
	s.stopped = true
	if s.timer != nil {
		s.timer.Stop()
	}
}

// drop takes the session out of memory. Its binding stays.
func (s *session) drop() {
	s.stop(false)
	s.leaveTable()
}

func (s *session) leaveTable() {
	if s.isRelay {
		s.Relays.Closed(s.id)
	}
	s.isRelay = false
	s.sessions.remove(s)
}

// abort follows a panic. The session's state may be inconsistent, so nothing more is saved from it.
// It frees what the session holds, as far as that works, and leaves the call to be resumed from its binding.
func (s *session) abort() {
	s.isOwner = false
	s.markStopped()
	s.Health.Guard("a call", func() { s.stop(true) })
	s.Health.Guard("a call", s.leaveTable)
}

// noteMove follows a change of the connection's proven chain.
func (s *session) noteMove(now time.Time) {
	if s.token != "" {
		s.Health.Count(health.ChainChanged)
	}
	if s.moveDebt.Before(now) {
		s.moveDebt = now
	}
	if s.moveDebt.Sub(now) < moveBurst*moveInterval {
		s.moveDebt = s.moveDebt.Add(moveInterval)
	}
	s.noteNewLocation()
	if s.isRelay {
		s.Relays.Moved(s.conn)
	}
}

// noteNewLocation saves the binding and updates the PSAP, after something has changed that the location depends on.
func (s *session) noteNewLocation() {
	s.save()
	if s.call != nil {
		s.call.location.update()
	}
}
