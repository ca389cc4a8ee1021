package psaproute

import (
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/util/statefile"
)

const cacheFile = "lost-mappings.json"

// One file, replaced whole, lets a command read it while the daemon runs.
var cacheFormat = statefile.Format[saved]{Name: "LoST mappings", Version: 1, MaxSize: 128 << 20}

type saved struct {
	// Servers is a digest of who was asked, since a URL may hold a password.
	Servers   string              `json:"servers"`
	Mappings  map[string]*mapping `json:"mappings"`
	Coverages []*coverage         `json:"boundaries"`
	Entries   []entry             `json:"places"`
}

func (c *cache) snapshot(servers string) saved {
	c.sweep()
	s := saved{servers, maps.Clone(c.mappings), slices.Clone(c.coverages), make([]entry, 0, len(c.entries))}
	for _, e := range c.entries {
		if len(e.Answers) > 0 {
			s.Entries = append(s.Entries, *e)
		}
	}
	return s
}

// withoutNoCache leaves out what the server forbade us to keep (RFC 5222 §5.2).
func (s saved) withoutNoCache() saved {
	kept := map[string]bool{}
	for i, e := range s.Entries {
		s.Entries[i].Answers = slices.DeleteFunc(slices.Clone(e.Answers), func(a answer) bool { return a.NoCache })
		for _, a := range s.Entries[i].Answers {
			kept[a.Mapping] = true
		}
	}
	for _, c := range s.Coverages {
		kept[c.Mapping] = true
	}
	maps.DeleteFunc(s.Mappings, func(id string, _ *mapping) bool { return !kept[id] })
	return s
}

// restore takes what other servers said, or what a wrong clock dated, as expired: better than nothing, until replaced.
func (c *cache) restore(now time.Time, s saved, servers string) {
	check := func(t term) term {
		if s.Servers != servers || t.Due.After(now.Add(2*latestRefresh)) {
			return term{Expires: now}
		}
		return t
	}
	for id, m := range s.Mappings {
		if m != nil && len(m.URIs) > 0 && m.id() == id {
			c.mappings[id] = m
		}
	}
	for _, old := range s.Coverages {
		if old != nil && c.mappings[old.Mapping] != nil {
			if coverage := newCoverage(c.mappings[old.Mapping], old.Region, check(old.term)); coverage != nil {
				c.coverages = append(c.coverages, coverage)
			}
		}
	}
	for _, e := range s.Entries {
		e.Answers = slices.DeleteFunc(e.Answers, func(a answer) bool { return c.mappings[a.Mapping] == nil && (a.Mapping != "" || a.Refusal == "") })
		for i := range e.Answers {
			e.Answers[i].term = check(e.Answers[i].term)
		}
		c.entries[e.spot] = &e
	}
}

// load never fails: without its cache a PONA still takes calls.
func (f *fetcher) load(now time.Time) {
	if f.path == "" {
		return
	}
	if s, err := cacheFormat.Read(f.path); err == nil {
		f.cache.restore(now, s, f.servers)
	} else if !errors.Is(err, os.ErrNotExist) {
		f.diskAlarm = "LoST's saved mappings are fetched anew: " + err.Error()
	}
}

func (f *fetcher) save() error {
	f.mu.Lock()
	s := f.cache.snapshot(f.servers)
	f.mu.Unlock()
	if f.path == "" {
		return nil
	}
	err := cacheFormat.Write(f.path, s.withoutNoCache())
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.diskAlarm = ""; err != nil {
		f.diskAlarm = "LoST's mappings will not outlast a restart: " + err.Error()
	}
	return err
}

// keepSaved saves soon after each change, but spends at most a twentieth of its time on it.
func (f *fetcher) keepSaved(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-f.changed:
		}
		began := time.Now()
		err := f.save()
		rest := max(time.Second, 20*time.Since(began))
		if err != nil {
			rest = time.Minute
			signal(f.changed)
		}
		select {
		case <-ctx.Done():
		case <-time.After(rest):
		}
	}
}
