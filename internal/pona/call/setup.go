package call

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

const (
	// maxQueuedPerPort is more frames than the set-ups of a full access point.
	maxQueuedPerPort = 256
	// maxQueued bounds the memory, however many ports there are. A port with nothing queued still gets one frame in.
	maxQueued = 64 * maxQueuedPerPort
	// holdDown is how long a frame with a suspect chain waits for the genuine frame that it may be a copy of.
	holdDown    = 100 * time.Millisecond
	maxHeldDown = 4096
)

var errTableFull = errors.New("too many connections")

// arrival is a copy of a frame, and who it counts against.
type arrival struct {
	chain.Frame
	source
}

// setupQueue holds the frames of connections that have no session in memory. Opening such a connection costs a key
// exchange or a read from disk. So one task does that apart from the calls, and serves the ingress ports in turn.
type setupQueue struct {
	ready    nowait.Signal
	progress sdnotify.Loop
	// slowDown asks the task to pause, because speech is short of processor time.
	slowDown atomic.Bool
	heldDown atomic.Int64

	mu     sync.Mutex
	byPort map[ingressPort][]arrival
	turns  []ingressPort
	total  int
}

func newSetupQueue() setupQueue {
	return setupQueue{ready: nowait.NewSignal(), byPort: map[ingressPort][]arrival{}}
}

// put reports whether there was room.
func (q *setupQueue) put(a arrival) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	frames := q.byPort[a.ingressPort]
	if len(frames) >= maxQueuedPerPort || q.total >= maxQueued && len(frames) > 0 {
		return false
	}
	if len(frames) == 0 {
		q.turns = append(q.turns, a.ingressPort)
	}
	q.byPort[a.ingressPort] = append(frames, a)
	q.total++
	q.ready.Raise()
	return true
}

// next returns the oldest frame of the port whose turn it is.
func (q *setupQueue) next() (_ arrival, found bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.turns) == 0 {
		return arrival{}, false
	}
	port := q.turns[0]
	frames := q.byPort[port]
	q.turns = q.turns[1:]
	q.total--
	if len(frames) > 1 {
		q.byPort[port] = frames[1:]
		q.turns = append(q.turns, port)
	} else {
		delete(q.byPort, port)
	}
	return frames[0], true
}

// SetupTask returns the critical task that opens new connections.
func (ctl *Controller) SetupTask() task.Task {
	return task.Task{Name: "call set-up", Critical: true, Run: task.Loop(ctl.serveSetups)}
}

// SetupProgress lets a watchdog see whether that task is stuck.
func (ctl *Controller) SetupProgress() sdnotify.Watch {
	return ctl.setup.progress.Watch("new connections")
}

func (ctl *Controller) serveSetups(ctx context.Context) {
	q := &ctl.setup
	for ctx.Err() == nil {
		a, found := q.next()
		if !found {
			q.ready.Await(ctx)
			continue
		}
		q.progress.Work()
		ctl.Health.Guard("a call's set-up", func() { ctl.open(a) })
		q.progress.Wait()
		pause := q.slowDown.Swap(false)
		if pause {
			time.Sleep(time.Millisecond)
		}
	}
}

// open gives a frame to its session, which it restores from a binding, or makes anew.
func (ctl *Controller) open(a arrival) {
	if s := ctl.find(a.Connection); s != nil {
		s.tryOrPost(maxQueuedPackets, func(now time.Time) { s.decrypt(now, a.Frame) })
		return
	}
	err := ctl.accept(a)
	if errors.Is(err, connection.ErrUnknown) || errors.Is(err, connection.ErrForged) {
		ctl.sendDown(connection.Unknown(a.Frame))
	}
	if err != nil {
		ctl.countRefused(err)
	}
}

// accept makes a session for a new connection, but only once a frame of that connection has been decrypted.
func (ctl *Controller) accept(a arrival) error {
	keys, err := connection.AcceptKeys(a.Frame, ctl.Keys.Unsealer)
	if err != nil {
		return err
	}
	s := newSession(&ctl.shared, connection.Accept(keys), a.ingressPort)
	received, err := s.conn.Receive(time.Now(), a.Frame)
	if err != nil {
		return err
	}
	s.mu.Lock() // Nobody else has the session yet. With the lock held, no later frame can overtake this one.
	added := ctl.sessions.add(s)
	if added != s {
		s.mu.Unlock()
		return errTableFull
	}
	s.runAndUnlock(func(now time.Time) { s.handle(now, received) })
	return nil
}

// screen takes a frame whose chain is new, and passes on a copy, either at once or after the hold-down.
//
// Somebody who overhears a frame can deliver it through a port of their own, under a false hop that names the caller's
// relay. Such a chain cannot be refused, because a relay with a wrong key makes the same, and its calls must go
// through. But if that relay is known to have a verified path here, the genuine frame is on its way, and gets time to win.
func (sh *shared) screen(f chain.Frame, passOn func(arrival)) {
	f = cloneFrame(f)
	verified := f.Chain.Verified(f.Connection, sh.Keys.HopKey)
	a, first := arrival{f, sourceOf(f.Chain, verified)}, f.Chain.Hop(f.Chain.Len()-1)
	isSuspect := verified < f.Chain.Len() && first.Port != chain.DaemonPort && sh.Relays.Verified(first.Node)
	if !isSuspect {
		passOn(a)
		return
	}
	held := sh.setup.heldDown.Add(1)
	if held > maxHeldDown {
		sh.setup.heldDown.Add(-1)
		sh.Health.Count(health.Overloaded)
		return
	}
	sh.Health.Count(health.FrameHeld)
	time.AfterFunc(holdDown, func() {
		sh.setup.heldDown.Add(-1)
		passOn(a)
	})
}

var refusalCounters = map[error]health.Counter{
	connection.ErrForged:       health.FrameForged,
	connection.ErrReplayed:     health.FrameReplayed,
	connection.ErrMisdelivered: health.FrameMisdelivered,
	connection.ErrUnproven:     health.FrameUnproven,
	connection.ErrUnknown:      health.UnknownConnection,
	errTableFull:               health.SessionTableFull,
}

// countRefused counts a frame that was refused, by its cause.
func (sh *shared) countRefused(err error) {
	for cause, counter := range refusalCounters {
		if errors.Is(err, cause) {
			sh.Health.Count(counter)
			return
		}
	}
	sh.Health.Count(health.FrameMalformed)
}
