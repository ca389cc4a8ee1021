package psaproute

import (
	"maps"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/ecrit/serviceurn"
)

const (
	// maxEntries leaves room for 2,000 locations that are not prefetched, but that calls have come from.
	maxEntries = 2*maxPrefetched + 2000
	// maxAnswers limits the number of services that are cached for one location.
	maxAnswers = 32
	// unusedLifetime is how long an entry stays after its location was last prefetched or fetched for a call.
	unusedLifetime = 30 * 24 * time.Hour

	maxServiceBoundaries, maxServiceBoundaryPoints = 2000, 200_000
)

// entry holds the LoST answers for one location. Answers is replaced and never changed in place, so a copy of an entry
// is safe to read without the lock.
type entry struct {
	locationKey
	Answers []answer  `json:"answers"`
	Used    time.Time `json:"used"`
	known   bool      // The location is prefetched, so the entry is never evicted.
}

// cache holds LoST's answers. It has no lock, clock or socket.
type cache struct {
	entries           map[locationKey]*entry
	mappings          map[string]*mapping
	serviceBoundaries []*serviceBoundary
}

func newCache() cache {
	return cache{entries: map[locationKey]*entry{}, mappings: map[string]*mapping{}}
}

// exact returns the answer that is stored for this very location, or an empty answer.
func (c *cache) exact(q query) answer {
	if e := c.entries[q.locationKey]; e != nil {
		if i := slices.IndexFunc(e.Answers, func(a answer) bool { return a.Service == q.service }); i >= 0 {
			return e.Answers[i]
		}
	}
	return answer{Service: q.service}
}

// covered returns the answer that follows from the newest service boundary around the location.
func (c *cache) covered(q query) (a answer, found bool) {
	covers := covering(q)
	for _, b := range slices.Backward(c.serviceBoundaries) {
		if covers(b) {
			return answer{Service: q.service, Mapping: b.Mapping, validity: b.validity}, true
		}
	}
	return a, false
}

// best returns the answer to route on. It prefers one that has not expired, and then an exact one to one that follows
// from a service boundary.
func (c *cache) best(now time.Time, q query) answer {
	a := c.exact(q)
	if a.fresh(now) {
		return a
	}
	if implied, found := c.covered(q); found && (implied.fresh(now) || a.Mapping == "") {
		return implied
	}
	return a
}

// validates reports whether the query also asks the server to validate a civic address. Such a query is sent even if a
// cached service boundary covers the address.
func (q query) validates() bool { return q.service == serviceurn.SOS && !q.locationKey.isPoint() }

// due reports whether the query should be sent. If a cached service boundary makes that unnecessary, due stores the
// boundary's mapping as the location's answer.
func (c *cache) due(now time.Time, q query) bool {
	if now.Before(c.exact(q).Due) {
		return false
	} else if q.validates() {
		return true
	}
	implied, found := c.covered(q)
	if found && now.Before(implied.Due) {
		c.put(now, q, implied)
		return false
	}
	return true
}

// entry returns the entry for a location, and creates it if need be. A full cache evicts entries that are not prefetched.
func (c *cache) entry(now time.Time, s locationKey) *entry {
	e := c.entries[s]
	if e == nil {
		for other, candidate := range c.entries {
			if len(c.entries) < maxEntries {
				break
			} else if !candidate.known {
				delete(c.entries, other)
			}
		}
		e = &entry{locationKey: s}
		c.entries[s] = e
	}
	e.Used = now
	return e
}

// put replaces the answer to a query. There is always room for the answer for sos.
func (c *cache) put(now time.Time, q query, a answer) {
	e := c.entry(now, q.locationKey)
	e.Answers = slices.DeleteFunc(slices.Clone(e.Answers), func(old answer) bool { return old.Service == q.service })
	if len(e.Answers) < maxAnswers || q.service == serviceurn.SOS {
		e.Answers = append(e.Answers, a)
	}
}

// postpone delays the next attempt at a query that has failed. Any earlier answer stays in use.
func (c *cache) postpone(now time.Time, q query) {
	a := c.exact(q)
	a.Due = now.Add(errorRetry)
	c.put(now, q, a)
}

// store applies a server's reply. If the service boundaries then exceed their limits, the oldest are dropped.
func (c *cache) store(now time.Time, q query, update mappingUpdate) {
	c.put(now, q, update.answer)
	if update.mapping != nil {
		c.mappings[update.answer.Mapping] = update.mapping
	}
	// An older boundary around this location is either repeated in the reply, or is out of date.
	covers := covering(q)
	c.serviceBoundaries = slices.DeleteFunc(c.serviceBoundaries, func(old *serviceBoundary) bool {
		same := func(b *serviceBoundary) bool { return b.key == old.key && b.service == old.service }
		return covers(old) || slices.ContainsFunc(update.boundaries, same)
	})
	c.serviceBoundaries = append(c.serviceBoundaries, update.boundaries...)
	points := 0
	for i, b := range slices.Backward(c.serviceBoundaries) {
		points += b.part.Points()
		if points > maxServiceBoundaryPoints || len(c.serviceBoundaries)-i > maxServiceBoundaries {
			c.serviceBoundaries = slices.Delete(c.serviceBoundaries, 0, i+1)
			break
		}
	}
}

// setKnown replaces the set of prefetched locations, whose entries are never evicted.
func (c *cache) setKnown(now time.Time, keys []locationKey) {
	for _, e := range c.entries {
		e.known = false
	}
	var added []locationKey
	// Existing entries are marked first, so that making room for the new ones evicts none of them.
	for _, s := range keys {
		if e := c.entries[s]; e != nil {
			e.known, e.Used = true, now
		} else {
			added = append(added, s)
		}
	}
	for s, e := range c.entries {
		if !e.known && (len(c.entries)+len(added) >= maxEntries || now.Sub(e.Used) > unusedLifetime) {
			delete(c.entries, s)
		}
	}
	for _, s := range added {
		c.entry(now, s).known = true
	}
}

// dropUnusedMappings drops the mappings that nothing refers to.
func (c *cache) dropUnusedMappings() {
	used := map[string]bool{}
	for _, e := range c.entries {
		for _, a := range e.Answers {
			used[a.Mapping] = true
		}
	}
	for _, b := range c.serviceBoundaries {
		used[b.Mapping] = true
	}
	maps.DeleteFunc(c.mappings, func(id string, _ *mapping) bool { return !used[id] })
}
