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

// cacheFormat is that of the cache file. The file is replaced whole, so a command can read it while the daemon runs.
var cacheFormat = statefile.Format[savedCache]{Name: "LoST mappings", Version: 1, MaxSize: 128 << 20}

type savedCache struct {
	// Servers is a digest of the configured servers. The URLs are not stored, because they may hold a password.
	Servers    string              `json:"servers"`
	Mappings   map[string]*mapping `json:"mappings"`
	Boundaries []*serviceBoundary  `json:"boundaries"`
	Entries    []entry             `json:"places"`
}

func (c *cache) snapshot(servers string) savedCache {
	c.dropUnusedMappings()
	s := savedCache{servers, maps.Clone(c.mappings), slices.Clone(c.serviceBoundaries), make([]entry, 0, len(c.entries))}
	for _, e := range c.entries {
		if len(e.Answers) > 0 {
			s.Entries = append(s.Entries, *e)
		}
	}
	return s
}

// withoutNoCache leaves out the mappings that the server marked NO-CACHE (RFC 5222 §5.2).
func (s savedCache) withoutNoCache() savedCache {
	kept := map[string]bool{}
	for i, e := range s.Entries {
		s.Entries[i].Answers = slices.DeleteFunc(slices.Clone(e.Answers), func(a answer) bool { return a.NoCache })
		for _, a := range s.Entries[i].Answers {
			kept[a.Mapping] = true
		}
	}
	for _, c := range s.Boundaries {
		kept[c.Mapping] = true
	}
	maps.DeleteFunc(s.Mappings, func(id string, _ *mapping) bool { return !kept[id] })
	return s
}

// restore fills the cache from the file. Answers from other servers, or with dates from a wrong clock, are marked as
// expired. They are still better than the default route until they are replaced.
func (c *cache) restore(now time.Time, s savedCache, servers string) {
	check := func(t validity) validity {
		if s.Servers != servers || t.Due.After(now.Add(2*latestRefresh)) {
			return validity{Expires: now}
		}
		return t
	}
	for id, m := range s.Mappings {
		if m != nil && len(m.URIs) > 0 && m.id() == id {
			c.mappings[id] = m
		}
	}
	for _, old := range s.Boundaries {
		if old != nil && c.mappings[old.Mapping] != nil {
			if b := newServiceBoundary(c.mappings[old.Mapping], old.Region, check(old.validity)); b != nil {
				c.serviceBoundaries = append(c.serviceBoundaries, b)
			}
		}
	}
	for _, e := range s.Entries {
		e.Answers = slices.DeleteFunc(e.Answers, func(a answer) bool { return c.mappings[a.Mapping] == nil && (a.Mapping != "" || a.Refusal == "") })
		for i := range e.Answers {
			e.Answers[i].validity = check(e.Answers[i].validity)
		}
		c.entries[e.locationKey] = &e
	}
}

// load reads the cache file. A failure only raises an alarm, because a PONA can take calls without its cache.
func (f *fetcher) load(now time.Time) {
	if f.path == "" {
		return
	}
	if s, err := cacheFormat.Read(f.path); err == nil {
		f.cache.restore(now, s, f.servers)
	} else if !errors.Is(err, os.ErrNotExist) {
		f.diskAlarm = "the saved LoST mappings cannot be read, and are fetched again: " + err.Error() + "; if this recurs, check the state directory"
	}
}

func (f *fetcher) save() error {
	var s savedCache
	f.locked(func() { s = f.cache.snapshot(f.servers) })
	if f.path == "" {
		return nil
	}
	err := cacheFormat.Write(f.path, s.withoutNoCache())
	f.mu.Lock()
	defer f.mu.Unlock()
	f.diskAlarm = ""
	if err != nil {
		f.diskAlarm = "LoST mappings will not survive a restart: " + err.Error() + "; check the state directory's free space and permissions"
	}
	return err
}

// saveLoop saves the cache soon after each change, but spends at most 5% of its time on saving.
func (f *fetcher) saveLoop(ctx context.Context) {
	for f.cacheChanged.Await(ctx) {
		began := time.Now()
		err := f.save()
		rest := max(time.Second, 20*time.Since(began))
		if err != nil {
			rest = time.Minute
			f.cacheChanged.Raise()
		}
		select {
		case <-ctx.Done():
		case <-time.After(rest):
		}
	}
}
