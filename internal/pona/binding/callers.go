package binding

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
)

// A full index of callers frees evictAtOnce entries together, so that it seldom has to sort.
const maxCallers, evictAtOnce = 200_000, 10_000

// callers indexes the bindings by the terminal's MAC. It has each terminal's latest call.
type callers struct {
	mu  sync.Mutex
	all map[chain.MAC]lastCall
}

type lastCall struct {
	connection chain.ConnectionID
	expires    int64 // in Unix nanoseconds
	inProgress bool
}

// ByTerminal returns the binding of a terminal's latest call.
func (s *Store) ByTerminal(terminal chain.MAC) (callback.Binding, error) {
	last, known := s.callers.latest(terminal)
	if !known {
		return callback.Binding{}, callback.ErrNotFound
	}
	return s.Load(last.connection)
}

// WindowEnd returns when a terminal's callback window closes, or the zero time if it has none.
func (s *Store) WindowEnd(terminal chain.MAC) time.Time {
	last, known := s.callers.latest(terminal)
	if !known {
		return time.Time{}
	}
	return time.Unix(0, last.expires)
}

// latest knows no caller by the zero MAC. A terminal can claim that address, and a query by IP address has it.
func (c *callers) latest(terminal chain.MAC) (_ lastCall, known bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	last, known := c.all[terminal]
	return last, known && terminal.Unicast()
}

func (c *callers) note(terminal chain.MAC, call lastCall) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.all == nil {
		c.all = map[chain.MAC]lastCall{}
	}
	previous, known := c.all[terminal]
	if !known && len(c.all) >= maxCallers {
		c.evict()
	}
	if call.expires >= previous.expires {
		c.all[terminal] = call
	}
}

// evict makes room in a full index. It forgets the ended calls whose callback
// window closes soonest, and never a call in progress. It needs the lock.
func (c *callers) evict() {
	var ended []int64
	for _, call := range c.all {
		if !call.inProgress {
			ended = append(ended, call.expires)
		}
	}
	if len(ended) == 0 {
		return
	}
	slices.Sort(ended)
	toFree := min(len(ended), evictAtOnce)
	cutoff := ended[toFree-1]
	for terminal, call := range c.all {
		if toFree > 0 && !call.inProgress && call.expires <= cutoff {
			delete(c.all, terminal)
			toFree--
		}
	}
}

func (c *callers) expire(now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.all, func(_ chain.MAC, last lastCall) bool { return last.expires < now.UnixNano() })
}
