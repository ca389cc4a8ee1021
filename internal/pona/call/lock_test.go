package call

import (
	"log/slog"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func newController() *Controller {
	return New(Deps{Health: health.New(slog.New(slog.DiscardHandler)), Cluster: Standalone{}})
}

// stuckCall returns a call whose session is locked. The session is also stopped, so that it sends nothing.
func stuckCall(ctl *Controller, id chain.ConnectionID) *call {
	s := newSession(&ctl.shared, connection.Accept(connection.Keys{}), ingressPort{})
	s.id, s.stopped = id, true
	s.call = &call{session: s}
	s.mu.Lock()
	ctl.sessions.add(s)
	return s.call
}

func TestAStuckCallHoldsUpNoSharedGoroutine(t *testing.T) {
	ctl := newController()
	c := stuckCall(ctl, 1)
	s, psap := c.session, psapSide{c}
	s.call = nil
	for range maxQueuedPackets {
		ctl.Receive(chain.Frame{Connection: 1}, false)
		psap.Media(0, nil)
	}
	ctl.open(arrival{Frame: chain.Frame{Connection: 1}})
	psap.Text("is never dropped for speech")
	psap.Key('1')
	psap.WantKeyFrame()
	ctl.Yield(callback.Binding{Connection: 1})
	ctl.DropIfIdle(1)
	if waiting, dropped := s.backlog.Load(), ctl.Health.Value(health.Overloaded); waiting != maxQueuedPackets+5 || dropped != maxQueuedPackets+1 {
		t.Errorf("%d are waiting, and %d were dropped", waiting, dropped)
	}
	s.mu.Unlock()
	testenv.Eventually(t, "the mailbox is empty", s.tryLock)
}

func TestAnOverloadedPONADropsOnlyWhatIsNoCall(t *testing.T) {
	ctl := newController()
	talking, waiting := stuckCall(ctl, 1).session, stuckCall(ctl, 2).session
	talking.inCall.Store(true)
	for range maxQueuedPackets {
		ctl.Receive(chain.Frame{Connection: 1}, true)
		ctl.Receive(chain.Frame{Connection: 2}, true)
	}
	spoken, other := talking.backlog.Load(), waiting.backlog.Load()
	if spoken != maxQueuedPackets || other > maxQueuedPackets/2 || !ctl.setup.slowDown.Load() {
		t.Errorf("of %d frames each, the call got %d and the other %d", maxQueuedPackets, spoken, other)
	}
	talking.mu.Unlock()
	waiting.mu.Unlock()
}

func TestACallerWhoseFramesAreDroppedStaysQueued(t *testing.T) {
	for _, c := range []struct {
		silence        time.Duration
		dropped, stays bool
	}{{2 * absentAfter, true, true}, {2 * absentAfter, false, false}, {2 * callTimeout, true, false}} {
		ctl := newController()
		s := stuckCall(ctl, 1).session
		for c.dropped && s.lastDropped.Load() == nil {
			ctl.Receive(chain.Frame{Connection: 1}, true)
		}
		now := time.Now()
		s.setQueuedCall(&call{session: s, started: now.Add(-c.silence)})
		s.serveQueuedCall(now)
		if stays := s.queuedCall != nil; stays != c.stays {
			t.Errorf("after %v of silence, with frames dropped %t, it stays: %t", c.silence, c.dropped, stays)
		}
		s.mu.Unlock()
	}
}

func TestTheMailboxKeepsItsOrder(t *testing.T) {
	c := stuckCall(newController(), 1)
	var done []int
	for i := range maxQueuedMessages {
		psapSide{c}.withoutWaiting(func(time.Time) { done = append(done, i) })
		if i == maxQueuedMessages/2 {
			c.session.mu.Unlock()
		}
	}
	testenv.Eventually(t, "the mailbox is empty", c.session.tryLock)
	if len(done) != maxQueuedMessages || !slices.IsSorted(done) {
		t.Errorf("it did %v", done)
	}
}

func TestEveryStateCanBeReachedAndCanEnd(t *testing.T) {
	reached := []state{queued, paging, resuming}
	for i := 0; i < len(reached); i++ {
		c := call{state: reached[i]}
		if next := transitions[c.state]; c.isOver() == slices.Contains(next, ended) {
			t.Errorf("%v may be followed by %v", c.state, next)
		}
		for _, next := range transitions[c.state] {
			if !slices.Contains(reached, next) {
				reached = append(reached, next)
			}
		}
	}
	if len(reached) != len(stateNames) {
		t.Errorf("only %v can be reached", reached)
	}
}

func TestAStuckCallDoesNotHoldUpTheShutdown(t *testing.T) {
	ctl := newController()
	stuck, other := stuckCall(ctl, 1).session, stuckCall(ctl, 2).session
	stuck.call, other.call, other.stopped = nil, nil, false
	other.mu.Unlock()
	defer stuck.mu.Unlock()
	var returned atomic.Bool
	go func() {
		ctl.Stop(false)
		returned.Store(true)
	}()
	testenv.Eventually(t, "the controller has stopped", returned.Load)
	if !other.stopped {
		t.Error("the other session was not stopped")
	}
}

func TestAStuckCallRaisesAnAlarm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctl := newController()
		s := stuckCall(ctl, 1).session
		s.call = nil
		release := make(chan struct{})
		go s.runAndUnlock(func(time.Time) { <-release })
		for _, want := range []uint64{0, 1, 1} {
			time.Sleep(stuckAfter * 2 / 3) // This time is simulated.
			s.tryLock()
			synctest.Wait()
			if got := ctl.Health.Value(health.InternalError); got != want {
				t.Errorf("after %v there are %d internal errors, not %d", time.Since(ctl.started), got, want)
			}
		}
		close(release)
	})
}
