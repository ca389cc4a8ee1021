package cluster

import (
	"bytes"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/chain"
)

const (
	beatEvery = 200 * time.Millisecond
	deadAfter = 800 * time.Millisecond
	// freshFor is the greatest age at which this PONA's clock, echoed in another's heartbeat, proves that PONA alive.
	freshFor    = 2 * time.Second
	rememberFor = time.Hour
)

// members tracks which PONAs are alive. A heartbeat carries its sender's clock, and echoes the last clock heard from
// each other PONA. It counts only if it echoes a recent clock of this PONA. A replayed heartbeat therefore proves
// nothing, even to a PONA that has just started, and the clocks need not be synchronised.
type members struct {
	node    chain.MAC
	run     runID
	started time.Time

	mu    sync.RWMutex
	runs  map[runID]*run
	nodes map[chain.MAC]*run // each PONA's run that was last proved alive
}

// run is what is known of one process of another PONA.
type run struct {
	clock, sequence uint64 // the highest heard
	heard, proved   time.Time
	left            bool
}

func (r *run) alive(now time.Time) bool {
	return r != nil && !r.left && now.Sub(r.proved) < deadAfter
}

func newMembers(node chain.MAC, id runID, now time.Time) *members {
	return &members{node: node, run: id, started: now, runs: map[runID]*run{}, nodes: map[chain.MAC]*run{}}
}

// heartbeat returns the payload of the next heartbeat. It also forgets the PONAs that have been silent for an hour.
func (m *members) heartbeat(now time.Time) []byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	b := appendNumbers(nil, uint64(now.Sub(m.started)))
	for id, r := range m.runs {
		if age := now.Sub(r.heard); age < freshFor {
			b = appendNumbers(b, uint64(id), r.clock)
		} else if age > rememberFor {
			delete(m.runs, id)
		}
	}
	for node, r := range m.nodes {
		if now.Sub(r.proved) > rememberFor {
			delete(m.nodes, node)
		}
	}
	return b
}

// hear processes another run's heartbeat. It calls beatNow if that run needs to hear
// its own clock echoed before it can count this PONA as alive.
func (m *members) hear(f frame, now time.Time, beatNow func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := m.runs[f.run]
	if r == nil {
		r = new(run)
		m.runs[f.run] = r
	}
	if f.sequence <= r.sequence {
		return
	}
	payload := reader{rest: f.payload}
	clock, fresh := payload.number(), false
	for len(payload.rest) > 0 {
		id, echoed := runID(payload.number()), time.Duration(payload.number())
		fresh = fresh || id == m.run && now.Sub(m.started)-echoed < freshFor
	}
	if now.Sub(r.heard) >= deadAfter || fresh && !r.alive(now) {
		beatNow()
	}
	r.clock, r.sequence, r.heard = clock, f.sequence, now
	if fresh {
		r.proved, m.nodes[f.from] = now, r
	}
}

// admit reports whether a frame is no replay, and comes from a run that was recently proved alive.
func (m *members) admit(f frame, now time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := m.runs[f.run]
	if r == nil || f.sequence <= r.sequence || now.Sub(r.proved) > freshFor {
		return false
	}
	r.sequence, r.left = f.sequence, f.kind == leaveFrame
	return true
}

func (m *members) alive(node chain.MAC, now time.Time) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return node == m.node || m.nodes[node].alive(now)
}

// whole reports whether every PONA seen in the last hour is alive.
func (m *members) whole(now time.Time) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, r := range m.nodes {
		if !r.alive(now) && now.Sub(r.proved) < rememberFor {
			return false
		}
	}
	return true
}

// list returns the other PONAs. This PONA's address is among them only if another PONA uses it too.
func (m *members) list(now time.Time) []Member {
	m.mu.RLock()
	defer m.mu.RUnlock()
	list := []Member{}
	for node, r := range m.nodes {
		list = append(list, Member{Node: node, Alive: r.alive(now), Left: r.left, LastSeen: r.proved})
	}
	slices.SortFunc(list, func(a, b Member) int { return bytes.Compare(a.Node[:], b.Node[:]) })
	return list
}
