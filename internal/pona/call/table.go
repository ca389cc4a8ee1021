package call

import (
	"maps"
	"slices"
	"sync"

	"github.com/emsvc/emsvc/chain"
)

// Once the table is half full, it takes only sessions that have a binding, or whose port has fewer than fewSessions.
const maxSessions, fewSessions = 200_000, 1024

// sessionTable is the sessions that are in memory. It is safe for concurrent use.
type sessionTable struct {
	mu     sync.Mutex
	all    map[chain.ConnectionID]*session
	byPort tally[ingressPort]
	closed bool
}

func (t *sessionTable) get(id chain.ConnectionID) *session {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.all[id]
}

// add returns the one session of the candidate's connection, or nil if there is no room.
// No other goroutine may have the candidate yet.
func (t *sessionTable) add(candidate *session) *session {
	t.mu.Lock()
	defer t.mu.Unlock()
	if existing := t.all[candidate.id]; existing != nil {
		return existing
	}
	limit := maxSessions / 2
	if candidate.token != "" || t.byPort[candidate.ingress] < fewSessions {
		limit = maxSessions
	}
	if t.closed || len(t.all) >= limit {
		return nil
	}
	if t.all == nil {
		t.all = map[chain.ConnectionID]*session{}
	}
	t.all[candidate.id] = candidate
	t.byPort.add(candidate.ingress, 1)
	return candidate
}

func (t *sessionTable) remove(s *session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.all[s.id] == s {
		delete(t.all, s.id)
		t.byPort.add(s.ingress, -1)
	}
}

// close makes the table refuse new sessions, and returns those that it has.
func (t *sessionTable) close() []*session {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	return slices.Collect(maps.Values(t.all))
}

// tally counts by key, and forgets a key whose count has returned to zero.
type tally[K comparable] map[K]int

func (t *tally[K]) add(key K, n int) {
	if *t == nil {
		*t = tally[K]{}
	}
	(*t)[key] += n
	if (*t)[key] == 0 {
		delete(*t, key)
	}
}
