package call

import (
	"bytes"
	"math"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/callevent"
	"github.com/emsvc/emsvc/internal/pona/health"
)

// stopTimeout bounds the wait for busy sessions at shutdown. Every call is silent until the next process has started.
const stopTimeout = time.Second

// Controller is the calls of one PONA. Its exported methods are safe for concurrent use.
type Controller struct {
	shared
}

// shared is what a controller and all of its sessions have in common.
type shared struct {
	Deps
	sessions sessionTable
	setup    setupQueue
	slots    slots
	// started is the origin of the grid on which the calls' timers fire.
	started                 time.Time
	inProgress, queuedCalls atomic.Int64
}

// New returns a controller. It opens no connection until its [Controller.SetupTask] runs.
func New(deps Deps) *Controller {
	return &Controller{shared{Deps: deps, setup: newSetupQueue(), started: time.Now()}}
}

// InProgress returns how many calls, callbacks and tests are going on. Queued calls do not count.
func (ctl *Controller) InProgress() int64 { return ctl.inProgress.Load() }

// Receive takes an up frame from the TAP device. It neither waits nor keeps the frame.
//
// behind says that the device's queue is filling. A full queue would drop speech along with everything
// else. So the controller then drops most frames that belong to no call. Their senders repeat them.
func (ctl *Controller) Receive(f chain.Frame, behind bool) {
	const keepOneIn = 8
	if behind {
		ctl.setup.slowDown.Store(true)
	}
	s := ctl.sessions.get(f.Connection)
	if s == nil {
		if owner, isRemote := ctl.Cluster.Owner(f.Connection); isRemote {
			ctl.Cluster.Tunnel(owner, f)
			return
		}
	}
	isSpeech := s != nil && s.inCall.Load()
	if behind && !isSpeech && rand.N(keepOneIn) != 0 {
		ctl.Health.Count(health.Overloaded)
		if s != nil {
			s.lastDropped.Store(new(time.Now()))
		}
		return
	}
	ctl.dispatch(f, s)
}

// ReceiveTunnelled takes a frame from another PONA: an up frame of a call that this PONA owns, or a down frame
// for a terminal below this PONA. It never tunnels the frame again, so no frame can loop. It does not wait.
func (ctl *Controller) ReceiveTunnelled(f chain.Frame) {
	switch {
	case f.Kind == chain.Up:
		ctl.dispatch(f, ctl.sessions.get(f.Connection))
	case f.Chain.Hop(0).Node == ctl.Node:
		ctl.sendDown(f)
	}
}

// dispatch gives an up frame to its session, or to the set-up queue if the session is nil.
func (ctl *Controller) dispatch(f chain.Frame, s *session) {
	if s != nil {
		s.receiveFrame(f)
		return
	}
	ctl.screen(f, func(a arrival) {
		queued := ctl.setup.put(a)
		if !queued {
			ctl.Health.Count(health.Overloaded)
		}
	})
}

// WithConn runs f under the lock of a connection's session, if that is in memory, and then sends what f has queued. It may wait.
func (ctl *Controller) WithConn(id chain.ConnectionID, f func(conn *connection.Conn, now time.Time)) {
	ctl.withSession(id, func(s *session, now time.Time) { f(s.conn, now) })
}

func (ctl *Controller) withSession(id chain.ConnectionID, f func(*session, time.Time)) {
	if s := ctl.sessions.get(id); s != nil {
		s.withLock(s.unlessStopped(func(now time.Time) { f(s, now) }))
	}
}

// Stop ends every session, and takes no new one. Unless hangUp is set, it
// leaves the answered calls to the PONA's next process, or to another PONA.
// It gives up on a session that is stuck. The call of that session can still be resumed from its binding.
func (ctl *Controller) Stop(hangUp bool) {
	sessions := ctl.sessions.close()
	stopped := make(chan struct{}, len(sessions))
	for _, s := range sessions {
		s.tryOrPost(math.MaxInt32, func(time.Time) {
			defer func() { stopped <- struct{}{} }()
			s.stop(!hangUp)
		})
	}
	timeout := time.After(stopTimeout)
	for range sessions {
		select {
		case <-stopped:
		case <-timeout:
			return
		}
	}
}

// find returns a connection's session, from memory or else from its binding. The result is nil if there
// is neither, or if the session table is full. It may read the disk.
func (ctl *Controller) find(id chain.ConnectionID) *session {
	if s := ctl.sessions.get(id); s != nil {
		return s
	}
	b, err := ctl.Bindings.Load(id)
	if err != nil {
		return nil
	}
	return ctl.restore(b)
}

// restore brings a session back into memory. If the connection has one already, it returns that.
func (ctl *Controller) restore(b callback.Binding) *session {
	var keys connection.Keys
	err := keys.UnmarshalBinary(b.Keys)
	if err != nil {
		return nil
	}
	s := newSession(&ctl.shared, connection.Resume(keys, b.Chain), ingressPort{})
	s.load(b)
	return ctl.sessions.add(s)
}

// sendDown sends a frame down its chain, which may start at another PONA.
func (sh *shared) sendDown(f chain.Frame) {
	if f.Chain.Len() > 0 && f.Chain.Hop(0).Node != sh.Node {
		sh.Cluster.Tunnel(f.Chain.Hop(0).Node, f)
		return
	}
	if err := sh.Uplink.Send(f); err != nil {
		sh.Health.Count(health.SendFailed)
	}
}

// observe tells every observer of an event. One that panics does not keep the event from the others.
func (sh *shared) observe(event func(callevent.Observer)) {
	for _, o := range sh.Observers {
		sh.Health.Guard(o.Name, func() { event(o.Observer) })
	}
}

func cloneFrame(f chain.Frame) chain.Frame {
	f.Chain, f.Payload = bytes.Clone(f.Chain), bytes.Clone(f.Payload)
	return f
}
