package calllog

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/util/nowait"
)

const (
	// FileName is the store's, in the state directory.
	FileName = "calls.db"
	// MaxRecords are kept on disk, and maxWaiting ended ones in memory while the disk will not take them.
	MaxRecords, maxWaiting = 100_000, 10_000

	writePause    = 100 * time.Millisecond // lets a crowd of changes share one write
	tidyInterval  = time.Minute
	scrubInterval = time.Hour
)

// Log is the calls of one PONA. It is safe for concurrent use.
type Log struct {
	store   store
	changed chan struct{}
	// Only the writer uses these.
	traces   bool
	scrubbed time.Time

	mu      sync.Mutex
	keep    time.Duration
	entries map[string]*entry // the live calls, and those that have yet to be written
	fresh   []string          // the entries that have yet to be joined
	updated time.Time
	news    chan struct{} // nil while nobody has asked
}

type entry struct {
	Record
	version, saved int
	// joined says that the store has been asked for an earlier part of the call.
	joined bool
}

// Open returns a log even with an error, and that one keeps its records in memory.
func Open(path string, keep time.Duration) (*Log, error) {
	l := &Log{keep: keep, updated: time.Now(), changed: make(chan struct{}, 1), entries: map[string]*entry{}}
	return l, l.store.open(path)
}

// Keep sets how long after its start a record is kept.
func (l *Log) Keep(d time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.keep = d
}

// Begin adds a live record. One whose ID has been seen before goes on from there.
func (l *Log) Begin(r Record) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.entries[r.ID]
	if e == nil {
		e = new(entry)
		l.entries[r.ID], l.fresh = e, append(l.fresh, r.ID)
	} else {
		r.continues(e.Record)
	}
	e.Record = r
	l.touch(e)
}

// Update changes a live record. The change must not write into the record's slices, which readers share.
func (l *Log) Update(id string, change func(*Record)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.entries[id]; e != nil && e.Live() {
		change(&e.Record)
		l.touch(e)
	}
}

// touch needs the lock.
func (l *Log) touch(e *entry) {
	e.Updated = time.Now()
	e.version++
	nowait.Wake(l.changed)
	if l.updated = e.Updated; l.news != nil {
		close(l.news)
		l.news = nil
	}
}

// Run does the writing until ctx ends. What fails is tried again.
func (l *Log) Run(ctx context.Context, failed func(error)) {
	err := l.tidy(time.Now())
	for tidy := time.Tick(tidyInterval); ; {
		if err != nil {
			failed(err)
		}
		select {
		case <-ctx.Done():
			return
		case <-l.changed:
			err = l.save()
			time.Sleep(writePause)
		case now := <-tidy:
			err = errors.Join(l.save(), l.tidy(now))
		}
	}
}

// join adds what an earlier process wrote to the calls that have begun since the last write.
func (l *Log) join() {
	l.mu.Lock()
	fresh := l.fresh
	l.fresh = nil
	l.mu.Unlock()
	for _, id := range fresh {
		earlier, found, _ := l.store.get(id) // a damaged one is written over
		l.mu.Lock()
		e := l.entries[id]
		if e.joined = true; found {
			e.continues(earlier)
			l.touch(e)
		}
		l.mu.Unlock()
	}
}

func (l *Log) save() (err error) {
	l.join()
	versions := map[*entry]int{}
	l.mu.Lock()
	unwanted := l.keep == 0
	for _, e := range l.entries {
		if e.joined && e.saved != e.version {
			versions[e] = e.version
		}
	}
	batch := make([]Record, 0, len(versions))
	for e := range versions {
		batch = append(batch, e.Record)
	}
	l.mu.Unlock()
	if len(batch) > 0 && !unwanted && l.store.db != nil {
		err = l.store.put(batch)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for e, version := range versions {
		if unwanted || l.store.db != nil && err == nil {
			e.saved = version
		}
		if !e.Live() && (e.saved == e.version || len(l.entries) > maxWaiting || time.Since(e.Started) > l.keep) {
			delete(l.entries, e.ID)
		}
	}
	return err
}

// tidy removes the records whose time is up, and now and then their traces in the file.
func (l *Log) tidy(now time.Time) error {
	if l.store.db == nil {
		return nil
	}
	removed, err := l.store.expire(l.oldest(now), MaxRecords)
	if l.traces = l.traces || removed > 0; err == nil && l.traces && now.Sub(l.scrubbed) >= scrubInterval {
		err = l.store.scrub()
		l.traces, l.scrubbed = err != nil, now
	}
	return err
}

func (l *Log) oldest(now time.Time) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	return now.Add(-l.keep)
}

// Close writes what is left. [Log.Run] must have returned.
func (l *Log) Close() error {
	if l.store.db == nil {
		return nil
	}
	return errors.Join(l.save(), l.store.db.Close())
}
