package ha

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/internal/util/nowait"
)

// The control requests that make a running PONA send new calls to other PONAs, and take them again.
const (
	DrainRequest   = "drain"
	UndrainRequest = "undrain"
)

// drainRetry is how often a draining PONA looks whether it can turn its relays away.
const drainRetry = 250 * time.Millisecond

type drainState struct {
	// requested is what the operator has asked for. inEffect says that the relays have been told.
	requested, inEffect atomic.Bool
	changed             nowait.Signal
}

// SetDraining starts or ends draining. A restart ends it too.
func (m *Member) SetDraining(on bool) {
	was := m.drain.requested.Swap(on)
	if was != on {
		m.deps.Log.Info("draining", "on", on)
	}
	m.drain.changed.Raise()
}

// Draining reports whether the operator has asked for it.
func (m *Member) Draining() bool { return m.drain.requested.Load() }

// TurnsRelaysAway reports whether the relays have been asked to use another PONA.
func (m *Member) TurnsRelaysAway() bool { return m.drain.inEffect.Load() }

// runDrain turns the relays away only when that breaks no call.
// Either there is no call, or its frames can come back here through the cluster.
func (m *Member) runDrain(ctx context.Context) {
	for {
		requested, was := m.Draining(), m.TurnsRelaysAway()
		turnAway := requested && (was || m.link.Connected() || m.components.Calls.InProgress() == 0)
		if turnAway != was {
			m.deps.Node.Drain(turnAway)
			m.drain.inEffect.Store(turnAway)
		}
		var retry <-chan time.Time
		if turnAway != requested {
			retry = time.After(drainRetry)
		}
		select {
		case <-ctx.Done():
			return
		case <-m.drain.changed:
		case <-retry:
		}
	}
}
