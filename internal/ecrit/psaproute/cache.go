package psaproute

import (
	"maps"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/ecrit/serviceurn"
)

const (
	maxEntries = 2*maxKnown + 2000 // the rest is for places that only calls have named
	maxAnswers = 32                // for one spot
	// forgetAfter is for a place that is no longer known, or called from.
	forgetAfter = 30 * 24 * time.Hour

	maxCoverages, maxCoveragePoints = 2000, 200_000
)

// entry is what LoST has said of one spot. Its answers are replaced, never changed, so that a copy is safe to read.
type entry struct {
	spot
	Answers []answer  `json:"answers"`
	Used    time.Time `json:"used"`
	known   bool
}

// cache holds LoST's answers. It has no lock, clock or socket.
type cache struct {
	entries   map[spot]*entry
	mappings  map[string]*mapping
	coverages []*coverage
}

func newCache() cache { return cache{entries: map[spot]*entry{}, mappings: map[string]*mapping{}} }

func (c *cache) exact(q question) answer {
	if e := c.entries[q.spot]; e != nil {
		if i := slices.IndexFunc(e.Answers, func(a answer) bool { return a.Service == q.service }); i >= 0 {
			return e.Answers[i]
		}
	}
	return answer{Service: q.service}
}

// covered returns the answer that the newest boundary around the spot implies.
func (c *cache) covered(q question) (a answer, found bool) {
	covers := covering(q)
	for _, coverage := range slices.Backward(c.coverages) {
		if covers(coverage) {
			return answer{Service: q.service, Mapping: coverage.Mapping, term: coverage.term}, true
		}
	}
	return a, false
}

// best prefers what is fresh, and then what was said of this very spot.
func (c *cache) best(now time.Time, q question) answer {
	a := c.exact(q)
	if a.fresh(now) {
		return a
	} else if implied, found := c.covered(q); found && (implied.fresh(now) || a.Mapping == "") {
		return implied
	}
	return a
}

// validates reports whether a question is the one that checks an address, for which a boundary is no substitute.
func (q question) validates() bool { return q.service == serviceurn.SOS && !q.spot.isPoint() }

// due reports whether the server should be asked. If a boundary spares that, it becomes the spot's answer.
func (c *cache) due(now time.Time, q question) bool {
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

func (c *cache) entry(now time.Time, s spot) *entry {
	e := c.entries[s]
	if e == nil {
		for other, candidate := range c.entries {
			if len(c.entries) < maxEntries {
				break
			} else if !candidate.known {
				delete(c.entries, other)
			}
		}
		e = &entry{spot: s}
		c.entries[s] = e
	}
	e.Used = now
	return e
}

func (c *cache) put(now time.Time, q question, a answer) {
	e := c.entry(now, q.spot)
	e.Answers = slices.DeleteFunc(slices.Clone(e.Answers), func(old answer) bool { return old.Service == q.service })
	if len(e.Answers) < maxAnswers || q.service == serviceurn.SOS {
		e.Answers = append(e.Answers, a)
	}
}

// postpone keeps the old answer, if any.
func (c *cache) postpone(now time.Time, q question) {
	a := c.exact(q)
	a.Due = now.Add(errorRetry)
	c.put(now, q, a)
}

func (c *cache) store(now time.Time, q question, l lesson) {
	if c.put(now, q, l.answer); l.mapping != nil {
		c.mappings[l.answer.Mapping] = l.mapping
	}
	// An older boundary around this spot is either repeated now, or no longer right.
	covers := covering(q)
	c.coverages = slices.DeleteFunc(c.coverages, func(old *coverage) bool {
		return covers(old) || slices.ContainsFunc(l.covers, func(c *coverage) bool { return c.key == old.key && c.service == old.service })
	})
	c.coverages = append(c.coverages, l.covers...)
	points := 0
	for i, coverage := range slices.Backward(c.coverages) {
		if points += coverage.part.Points(); points > maxCoveragePoints || len(c.coverages)-i > maxCoverages {
			c.coverages = slices.Delete(c.coverages, 0, i+1)
			break
		}
	}
}

// know replaces the spots that are kept whatever happens.
func (c *cache) know(now time.Time, spots []spot) {
	for _, e := range c.entries {
		e.known = false
	}
	var added []spot
	for _, s := range spots { // first those that are here, so that making room takes none of them
		if e := c.entries[s]; e != nil {
			e.known, e.Used = true, now
		} else {
			added = append(added, s)
		}
	}
	for s, e := range c.entries {
		if !e.known && (len(c.entries)+len(added) >= maxEntries || now.Sub(e.Used) > forgetAfter) {
			delete(c.entries, s)
		}
	}
	for _, s := range added {
		c.entry(now, s).known = true
	}
}

// sweep drops the mappings that nothing refers to.
func (c *cache) sweep() {
	used := map[string]bool{}
	for _, e := range c.entries {
		for _, a := range e.Answers {
			used[a.Mapping] = true
		}
	}
	for _, coverage := range c.coverages {
		used[coverage.Mapping] = true
	}
	maps.DeleteFunc(c.mappings, func(id string, _ *mapping) bool { return !used[id] })
}
