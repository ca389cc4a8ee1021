package calllog

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/util/nowait"
)

const (
	// FileName is the name of the database in the state directory.
	FileName = "calls.db"
	// MaxRecords is the most records that are kept on disk.
	MaxRecords = 100_000
	// maxUnsaved is the most records of ended calls that are kept in memory while they cannot be written.
	maxUnsaved = 10_000

	writePause     = 100 * time.Millisecond // lets many changes share one write
	expiryInterval = time.Minute
	scrubInterval  = time.Hour
)

// Log holds the call records of one PONA. It is safe for concurrent use.
type Log struct {
	store   store
	changed nowait.Signal
	// Only the writer uses these.
	needsScrub bool // the file's free pages still hold deleted records
	scrubbed   time.Time

	mu         sync.Mutex
	retention  time.Duration
	entries    map[string]*entry // by ID: the live calls, and the ended ones that are not written yet
	updated    time.Time
	nextChange chan struct{} // closed at the next change; nil while nobody is waiting
}

// entry is a record in memory. The log's lock guards its fields.
type entry struct {
	// A record is replaced and never modified, so that readers can copy it after they have released the lock.
	current, saved *Record
	// merged says that the database has been searched for an earlier part of the call.
	merged bool
}

// Open opens the database. It returns a usable log even with an error, and that log keeps its records in memory.
func Open(path string, retention time.Duration) (*Log, error) {
	l := &Log{retention: retention, updated: time.Now(), changed: nowait.NewSignal(), entries: map[string]*entry{}}
	return l, l.store.open(path)
}

// Keep sets how long a record is kept, counted from the start of its call.
func (l *Log) Keep(d time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.retention = d
}

// Begin adds the record of a live call. If a record with its ID exists, the new record continues that one.
func (l *Log) Begin(r Record) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.entries[r.ID]
	if e == nil {
		e = new(entry)
		l.entries[r.ID] = e
	} else {
		r.mergeEarlier(*e.current)
	}
	l.replace(e, &r)
}

// Update changes the record of a live call. change runs under the log's lock, so it must not block.
// It must not write into the record's slices either, because readers share them.
func (l *Log) Update(id string, change func(*Record)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.entries[id]; e != nil && e.current.Live() {
		r := *e.current
		change(&r)
		l.replace(e, &r)
	}
}

// replace gives an entry a new record, and wakes the writer and the readers. The caller holds the lock.
func (l *Log) replace(e *entry, r *Record) {
	r.Updated = time.Now()
	e.current, l.updated = r, r.Updated
	l.changed.Raise()
	if l.nextChange != nil {
		close(l.nextChange)
		l.nextChange = nil
	}
}

// Run writes changed records and deletes expired ones, until ctx ends. It reports each failure to failed, and retries later.
func (l *Log) Run(ctx context.Context, failed func(error)) {
	expiry := time.Tick(expiryInterval)
	err := errors.Join(l.save(), l.expire(time.Now())) // An earlier Run may have crashed with records unsaved.
	for {
		if err != nil {
			failed(err)
		}
		select {
		case <-ctx.Done():
			return
		case <-l.changed:
			err = l.save()
			time.Sleep(writePause)
		case now := <-expiry:
			err = errors.Join(l.save(), l.expire(now))
		}
	}
}

// save writes the changed records, and removes the ended calls from memory.
func (l *Log) save() error {
	for _, id := range l.unmerged() {
		earlier, found, _ := l.store.get(id) // A damaged record is overwritten.
		l.merge(id, earlier, found)
	}
	batch, wanted := l.unsaved()
	if len(batch) == 0 || !wanted {
		l.finishSave(batch, true)
		return nil
	}
	stored, err := l.store.put(batch)
	l.finishSave(batch, stored)
	return err
}

// unmerged returns the IDs of the calls that have begun since the last write.
func (l *Log) unmerged() (ids []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, e := range l.entries {
		if !e.merged {
			ids = append(ids, id)
		}
	}
	return ids
}

// merge adds to a call's record what an earlier process wrote about the call, if anything was found.
func (l *Log) merge(id string, earlier Record, found bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.entries[id]
	e.merged = true
	if found {
		r := *e.current
		r.mergeEarlier(earlier)
		l.replace(e, &r)
	}
}

// unsaved returns the records that have changed since they were written, and whether records are kept on disk at all.
func (l *Log) unsaved() (batch []*Record, wanted bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range l.entries {
		if e.merged && e.saved != e.current {
			batch = append(batch, e.current)
		}
	}
	return batch, l.retention != 0
}

// finishSave removes a batch's ended calls from memory. If the batch was not saved, it removes only those that are expired or too many.
func (l *Log) finishSave(batch []*Record, saved bool) {
	now := time.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, r := range batch {
		e := l.entries[r.ID]
		if saved {
			e.saved = r
		}
		expired := now.Sub(e.current.Started) > l.retention
		if !e.current.Live() && (e.saved == e.current || expired || len(l.entries) > maxUnsaved) {
			delete(l.entries, r.ID)
		}
	}
}

// expire deletes the expired records. At most once an hour it also rewrites the file, whose free pages still hold their data.
func (l *Log) expire(now time.Time) error {
	removed, err := l.store.expire(l.oldest(now), MaxRecords)
	l.needsScrub = l.needsScrub || removed > 0
	if err == nil && l.needsScrub && now.Sub(l.scrubbed) >= scrubInterval {
		err = l.store.scrub()
		l.needsScrub, l.scrubbed = err != nil, now
	}
	return err
}

// oldest returns the earliest start time of a call whose record is still kept.
func (l *Log) oldest(now time.Time) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	return now.Add(-l.retention)
}

// Close writes the remaining records and closes the database. [Log.Run] must have returned.
func (l *Log) Close() error {
	return errors.Join(l.save(), l.store.close())
}
