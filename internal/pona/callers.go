package pona

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/chain"
)

const maxCallers, evictAtOnce = 200_000, 10_000

// callers are the connections that terminals have last called on.
type callers struct {
	mu  sync.Mutex
	all map[chain.MAC]lastCall
}

type lastCall struct {
	connection chain.ConnectionID
	expires    time.Time
	inProgress bool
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
	if !call.expires.Before(previous.expires) {
		c.all[terminal] = call
	}
}

// evict makes room in a full index. It needs the lock. It forgets the ended calls whose callback
// window closes soonest, and never a call in progress. It frees many entries, so that it seldom has to sort.
func (c *callers) evict() {
	var ended []time.Time
	for _, call := range c.all {
		if !call.inProgress {
			ended = append(ended, call.expires)
		}
	}
	if len(ended) == 0 {
		return
	}
	slices.SortFunc(ended, time.Time.Compare)
	toFree := min(len(ended), evictAtOnce)
	cutoff := ended[toFree-1]
	for terminal, call := range c.all {
		if toFree > 0 && !call.inProgress && !call.expires.After(cutoff) {
			delete(c.all, terminal)
			toFree--
		}
	}
}

func (c *callers) latest(terminal chain.MAC) (_ chain.ConnectionID, called bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	last, called := c.all[terminal]
	return last.connection, called && terminal.Unicast() // a question about an IP address has no MAC
}

// until returns when a terminal's callback window closes, or zero.
func (c *callers) until(terminal chain.MAC) time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.all[terminal].expires
}

func (c *callers) expire(now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.all, func(_ chain.MAC, last lastCall) bool { return now.After(last.expires) })
}
