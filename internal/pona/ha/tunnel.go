package ha

import (
	"maps"
	"sync"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/pona/call"
	"github.com/emsvc/emsvc/internal/pona/cluster"
	"github.com/emsvc/emsvc/internal/pona/health"
)

// A call stays with its PONA for as long as that PONA lives. Its frames may come up to another PONA, because the
// terminal has moved or a relay has rerouted. That PONA tunnels them to the owner, and sends the owner's frames down.

const (
	frameTopic cluster.Topic = "frame"
	// linger keeps a tunnel open for the last messages of a call, or until a PONA that pages asks again.
	linger = 3 * call.PageInterval
)

// Owner implements [call.Cluster].
func (m *Member) Owner(id chain.ConnectionID) (_ chain.MAC, isRemote bool) {
	owner := m.owners.get(id)
	return owner.node, time.Now().Before(owner.until) && m.link.Alive(owner.node)
}

// Tunnel implements [call.Cluster].
func (m *Member) Tunnel(to chain.MAC, f chain.Frame) {
	if encoded, err := f.AppendBinary(nil); err == nil {
		m.deps.Health.Count(health.FrameTunnelled)
		m.link.Send(to, frameTopic, encoded)
	}
}

func (m *Member) receiveTunnelled(encoded []byte) {
	f, err := chain.Decode(encoded)
	if err != nil || f.Chain.Len() == 0 {
		m.deps.Health.Count(health.FrameMalformed)
		return
	}
	m.components.Calls.ReceiveTunnelled(f)
}

// remoteOwners has the connections whose frames another PONA wants.
type remoteOwners struct {
	mu  sync.RWMutex
	all map[chain.ConnectionID]remoteOwner
}

type remoteOwner struct {
	node  chain.MAC
	until time.Time
}

// note follows a binding. Another PONA wants the frames for as long as it has a call, and for a moment after.
func (o *remoteOwners) note(now time.Time, b callback.Binding, self chain.MAC) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch old, known := o.all[b.Connection]; {
	case b.Holder == self:
		delete(o.all, b.Connection)
	case b.Engaged:
		o.set(b.Connection, remoteOwner{b.Holder, b.Expires})
	case known && old.until.Sub(now) > linger:
		o.set(b.Connection, remoteOwner{b.Holder, now.Add(linger)})
	}
}

// want follows a PONA's request for a connection's frames. It never shortens the time that the same PONA has through a binding.
func (o *remoteOwners) want(now time.Time, id chain.ConnectionID, node chain.MAC) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if old := o.all[id]; old.node != node || old.until.Sub(now) < linger {
		o.set(id, remoteOwner{node, now.Add(linger)})
	}
}

// set needs the lock.
func (o *remoteOwners) set(id chain.ConnectionID, owner remoteOwner) {
	if o.all == nil {
		o.all = map[chain.ConnectionID]remoteOwner{}
	}
	o.all[id] = owner
}

func (o *remoteOwners) get(id chain.ConnectionID) remoteOwner {
	o.mu.RLock()
	defer o.mu.RUnlock()
	return o.all[id]
}

func (o *remoteOwners) expire(now time.Time) {
	o.mu.Lock()
	defer o.mu.Unlock()
	maps.DeleteFunc(o.all, func(_ chain.ConnectionID, owner remoteOwner) bool { return now.After(owner.until) })
}
