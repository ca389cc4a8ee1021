package pona

import (
	"maps"
	"sync"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/pona/cluster"
)

// A call stays with its PONA for as long as that lives. If its frames come up to another, because the
// terminal has moved or a relay has rerouted, that one passes them on, and sends the answers down.

const (
	frameTopic cluster.Topic = "frame"
	// lingerFor lets the last messages of a call, or of a PONA that seeks a terminal, get through.
	lingerFor = 3 * pageInterval
)

// elsewhere are the connections whose frames another PONA wants.
type elsewhere struct {
	mu  sync.RWMutex
	all map[chain.ConnectionID]holder
}

type holder struct {
	node  chain.MAC
	until time.Time
}

func (e *elsewhere) note(now time.Time, b callback.Binding, self chain.MAC) {
	e.mu.Lock()
	defer e.mu.Unlock()
	switch was, known := e.all[b.Connection]; {
	case b.Holder == self:
		delete(e.all, b.Connection)
	case b.Engaged:
		e.set(b.Connection, holder{b.Holder, b.Expires})
	case known && was.until.Sub(now) > lingerFor:
		e.set(b.Connection, holder{b.Holder, now.Add(lingerFor)})
	}
}

// want never shortens what a binding has said.
func (e *elsewhere) want(now time.Time, id chain.ConnectionID, node chain.MAC) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if was := e.all[id]; was.node != node || was.until.Sub(now) < lingerFor {
		e.set(id, holder{node, now.Add(lingerFor)})
	}
}

// set needs the lock.
func (e *elsewhere) set(id chain.ConnectionID, h holder) {
	if e.all == nil {
		e.all = map[chain.ConnectionID]holder{}
	}
	e.all[id] = h
}

func (e *elsewhere) get(id chain.ConnectionID) holder {
	e.mu.RLock()
	defer e.mu.RUnlock()
	return e.all[id]
}

func (e *elsewhere) expire(now time.Time) {
	e.mu.Lock()
	defer e.mu.Unlock()
	maps.DeleteFunc(e.all, func(_ chain.ConnectionID, h holder) bool { return now.After(h.until) })
}

// passOn reports whether an up frame is another PONA's.
func (p *PONA) passOn(f chain.Frame) bool {
	h := p.elsewhere.get(f.Connection)
	theirs := time.Now().Before(h.until) && p.cluster.Alive(h.node)
	if theirs {
		p.tunnel(h.node, f)
	}
	return theirs
}

func (p *PONA) tunnel(to chain.MAC, f chain.Frame) {
	if encoded, err := f.AppendBinary(nil); err == nil {
		p.health.count(frameTunnelled)
		p.cluster.Send(to, frameTopic, encoded)
	}
}

// takeTunnelled never passes a frame on again, so none can go round.
func (p *PONA) takeTunnelled(encoded []byte) {
	switch f, err := chain.Decode(encoded); {
	case err != nil || f.Chain.Len() == 0:
		p.health.count(malformed)
	case f.Kind == chain.Up:
		p.dispatch(f, p.inMemory(f.Connection))
	case f.Chain.Hop(0).Node == p.self:
		p.send(f)
	}
}
