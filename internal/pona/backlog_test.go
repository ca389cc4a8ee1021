package pona

import (
	"slices"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// stuckCall has its peer locked. That is stopped, so that it sends nothing.
func stuckCall() *call {
	p := newPeer(new(PONA), connection.Accept(connection.Keys{}), entrance{})
	p.stopped = true
	p.mu.Lock()
	return &call{peer: p}
}

func TestStuckCallHoldsUpNoLoop(t *testing.T) {
	c := stuckCall()
	for range maxBacklog {
		c.peer.arrive(chain.Frame{})
		c.Media(0, nil)
	}
	c.Text("is never dropped for speech")
	c.Key('1')
	c.WantKeyFrame()
	p := c.peer
	if waiting, dropped := p.backlog.length.Load(), p.pona.health.counts[overloaded].Load(); waiting != maxBacklog+3 || dropped != maxBacklog {
		t.Errorf("%d are waiting, and %d were dropped", waiting, dropped)
	}
	p.mu.Unlock()
	testenv.Eventually(t, "the peer has caught up", p.enter)
}

func TestAPONAThatIsBehindShedsOnlyWhatIsNoCall(t *testing.T) {
	talking, waiting := stuckCall().peer, stuckCall().peer
	talking.inCall.Store(true)
	p := &PONA{gate: newGate(), peers: map[chain.ConnectionID]*peer{1: talking, 2: waiting}}
	for range maxBacklog {
		p.receive(chain.Frame{Connection: 1}, true)
		p.receive(chain.Frame{Connection: 2}, true)
	}
	if spoken, other := talking.backlog.length.Load(), waiting.backlog.length.Load(); spoken != maxBacklog || other > maxBacklog/2 || !p.gate.giveWay.Load() {
		t.Errorf("of %d frames each, the call got %d and the other %d", maxBacklog, spoken, other)
	}
	talking.mu.Unlock()
	waiting.mu.Unlock()
}

func TestACallerWhoseFramesAreShedKeepsWaiting(t *testing.T) {
	for _, c := range []struct {
		silence     time.Duration
		shed, waits bool
	}{{2 * absentAfter, true, true}, {2 * absentAfter, false, false}, {2 * callSilence, true, false}} {
		caller := stuckCall().peer
		p := &PONA{gate: newGate(), peers: map[chain.ConnectionID]*peer{1: caller}}
		for c.shed && caller.shed.Load() == nil {
			p.receive(chain.Frame{Connection: 1}, true)
		}
		now := time.Now()
		caller.wait(&waiting{since: now.Add(-c.silence)})
		if caller.retry(now); (caller.waiting != nil) != c.waits {
			t.Errorf("after %v of silence, shed %t: waits %t", c.silence, c.shed, !c.waits)
		}
		caller.mu.Unlock()
	}
}

func TestBacklogKeepsItsOrder(t *testing.T) {
	c := stuckCall()
	c.peer.call = c
	var done []int
	for i := range maxUnread {
		if c.soon(func(time.Time) { done = append(done, i) }); i == maxUnread/2 {
			c.peer.mu.Unlock()
		}
	}
	if testenv.Eventually(t, "the peer has caught up", c.peer.enter); len(done) != maxUnread || !slices.IsSorted(done) {
		t.Errorf("it did %v", done)
	}
}
