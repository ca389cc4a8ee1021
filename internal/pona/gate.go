package pona

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
)

const (
	// maxWaiting frames of one port, which is more than a full access point's set-ups.
	maxWaiting = 256
	// maxAllWaiting bounds the memory, however many ports there are.
	maxAllWaiting = 64 * maxWaiting
)

// gate holds the frames of connections that are not in memory. Opening one costs a key
// exchange or a look at the disk, so it is done apart from the calls, and port by port in turn.
type gate struct {
	ready   chan struct{}
	opening sdnotify.Loop
	// giveWay asks for a rest, since speech is short of processor time.
	giveWay atomic.Bool

	mu      sync.Mutex
	waiting map[entrance][]arrival
	turns   []entrance
	total   int
}

// arrival is a frame that is ours to keep, and who it came from.
type arrival struct {
	chain.Frame
	origin
}

func newGate() *gate { return &gate{ready: make(chan struct{}, 1), waiting: map[entrance][]arrival{}} }

func (g *gate) put(a arrival) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	queue := g.waiting[a.entrance]
	if len(queue) >= maxWaiting || g.total >= maxAllWaiting && len(queue) > 0 {
		return false
	}
	if len(queue) == 0 {
		g.turns = append(g.turns, a.entrance)
	}
	g.waiting[a.entrance], g.total = append(queue, a), g.total+1
	select {
	case g.ready <- struct{}{}:
	default:
	}
	return true
}

func (g *gate) next() (arrival, bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.turns) == 0 {
		return arrival{}, false
	}
	turn := g.turns[0]
	queue := g.waiting[turn]
	g.turns, g.total = g.turns[1:], g.total-1
	if len(queue) > 1 {
		g.waiting[turn], g.turns = queue[1:], append(g.turns, turn)
	} else {
		delete(g.waiting, turn)
	}
	return queue[0], true
}

func (g *gate) serve(ctx context.Context, open func(arrival)) {
	for ctx.Err() == nil {
		if a, ok := g.next(); ok {
			g.opening.Work()
			open(a)
			if g.opening.Wait(); g.giveWay.Swap(false) {
				time.Sleep(time.Millisecond)
			}
			continue
		}
		select {
		case <-g.ready:
		case <-ctx.Done():
		}
	}
}

const (
	// handicap is how long a doubtful frame waits for the genuine one that it may be a copy of.
	handicap = 100 * time.Millisecond
	maxHeld  = 4096
)

// examine looks at a frame whose chain is new to us, and passes on a copy that may be kept.
//
// Somebody who overhears a frame can deliver it through a port of their own, under a hop that names
// the caller's node. We cannot refuse such a chain, since a relay with a wrong key makes the same.
// But if that node is known to have a verified way here, the genuine frame is on it: let that win.
func (p *PONA) examine(f chain.Frame, then func(arrival)) {
	f = cloneFrame(f)
	verified := f.Chain.Verified(f.Connection, p.hopKey)
	a, first := arrival{f, originOf(f.Chain, verified)}, f.Chain.Hop(f.Chain.Len()-1)
	switch {
	case verified == f.Chain.Len() || first.Port == chain.DaemonPort || !p.relays.get(first.Node).verified:
		then(a)
	case p.held.Add(1) > maxHeld:
		p.held.Add(-1)
		p.health.count(overloaded)
	default:
		p.health.count(frameHeld)
		time.AfterFunc(handicap, func() {
			p.held.Add(-1)
			then(a)
		})
	}
}
