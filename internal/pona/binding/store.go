// Package binding keeps what a PONA knows of each caller for the callback window: the connection's keys, the
// chain that leads to the terminal, the callback token and number, and the state of a call in progress.
//
// The store is write-behind. A binding can be used as soon as it is put, and one task writes it to disk later,
// so no call waits for the disk. A binding stays in memory for as long as the disk does not take it.
//
// Everything is safe for concurrent use. No lock is held across the disk. Only Store.putting is held while another is taken.
package binding

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/internal/util/ratelimit"
)

// FileName is the store's file in the state directory.
const FileName = "bindings.db"

const (
	retryInterval  = time.Second
	expireInterval = time.Minute
	scrubInterval  = 10 * time.Minute
	// After a burst of writes, all changes within an interval share one write. A lone call is written at once.
	writeBurst, writeInterval = 16, 50 * time.Millisecond
)

// Store is the bindings of one PONA, and of the other PONAs in its cluster.
type Store struct {
	file     *callback.Store // nil if it did not open
	health   *health.Registry
	onChange func(callback.Binding)
	changed  nowait.Signal
	callers  callers
	numbers  numberPool

	// Only the store's task uses these.
	needsScrub bool
	scrubbed   time.Time

	// putting makes storing a binding and indexing it one step, so that an older copy is never indexed after a later one.
	putting sync.Mutex

	mu sync.Mutex
	// versions has an entry for every binding, so that a new call reads nothing from the disk.
	versions map[chain.ConnectionID]version
	unsaved  map[chain.ConnectionID]*callback.Binding
	// unsavedTokens indexes the unsaved bindings. The file has its own index of tokens.
	unsavedTokens map[string]chain.ConnectionID
}

// version orders the copies of one binding, in the same way as the cluster does. The times are Unix nanoseconds.
type version struct {
	term, stamp, expires int64
	owner                chain.MAC
}

func versionOf(b *callback.Binding) version {
	return version{b.Term, b.Stamp, b.Expires.UnixNano(), b.Holder}
}

func (v version) compare(other version) int {
	return cmp.Or(cmp.Compare(v.term, other.term), cmp.Compare(v.stamp, other.stamp), slices.Compare(v.owner[:], other.owner[:]))
}

// Open opens the store. If the file cannot be used, it raises an alarm and works from memory.
// The store calls onChange with each binding that it indexes. That function must not wait, or put a binding.
func Open(path string, registry *health.Registry, onChange func(callback.Binding)) *Store {
	file, err := callback.Open(path)
	if err != nil {
		registry.RaiseUntilRestart("binding_store", "callbacks will not survive a restart: "+err.Error()+"; check the state directory, and restart the PONA")
	}
	return &Store{
		file:          file,
		health:        registry,
		onChange:      onChange,
		changed:       nowait.NewSignal(),
		needsScrub:    file != nil,
		versions:      map[chain.ConnectionID]version{},
		unsaved:       map[chain.ConnectionID]*callback.Binding{},
		unsavedTokens: map[string]chain.ConnectionID{},
	}
}

// BuildIndexes reads the whole file, and returns the bindings on which a PONA had a call.
// It must be called once, before any binding is put or loaded.
func (s *Store) BuildIndexes(pona chain.MAC) (inCall []callback.Binding) {
	if s.file == nil {
		return nil
	}
	now := time.Now()
	// A binding that seems to have expired gets a version too, because the clock may be ahead and about to be corrected.
	for b := range s.file.All(time.Time{}) {
		s.locked(func() { s.versions[b.Connection] = versionOf(&b) })
		if !now.Before(b.Expires) {
			continue
		}
		s.index(b)
		if b.Holder == pona && b.Engaged {
			inCall = append(inCall, b)
		}
	}
	return inCall
}

func (s *Store) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

// Put stores a binding if it is later than the stored one, and reports whether it was. It never waits for the disk.
func (s *Store) Put(b callback.Binding) (stored bool) {
	s.putting.Lock()
	defer s.putting.Unlock()
	s.locked(func() {
		old := s.versions[b.Connection]
		stored = old.expires <= time.Now().UnixNano() || versionOf(&b).compare(old) > 0
		if stored {
			s.versions[b.Connection], s.unsaved[b.Connection], s.unsavedTokens[b.Token] = versionOf(&b), &b, b.Connection
		}
	})
	if stored {
		s.changed.Raise()
		s.index(b)
	}
	return stored
}

func (s *Store) index(b callback.Binding) {
	if hops := b.Chain.Len(); hops > 0 {
		s.callers.note(b.Chain.Hop(hops-1).Source, lastCall{b.Connection, b.Expires.UnixNano(), b.Engaged})
	}
	s.numbers.note(b)
	s.onChange(b)
}

// Load returns the binding of a connection. It reads the disk only if the connection has one.
func (s *Store) Load(id chain.ConnectionID) (callback.Binding, error) {
	s.mu.Lock()
	unsaved := s.unsaved[id]
	_, exists := s.versions[id]
	s.mu.Unlock()
	switch now := time.Now(); {
	case unsaved != nil && now.Before(unsaved.Expires):
		return *unsaved, nil
	case exists && s.file != nil:
		return s.file.ByConnection(now, id)
	}
	return callback.Binding{}, callback.ErrNotFound
}

// ByToken returns the binding that a callback names.
func (s *Store) ByToken(token string) (callback.Binding, error) {
	s.mu.Lock()
	id, isUnsaved := s.unsavedTokens[token]
	s.mu.Unlock()
	switch {
	case isUnsaved:
		return s.Load(id)
	case s.file != nil:
		return s.file.ByToken(time.Now(), token)
	}
	return callback.Binding{}, callback.ErrNotFound
}

// All yields each binding that has not expired. It may follow a binding with a later version of it.
func (s *Store) All() iter.Seq[callback.Binding] {
	return func(yield func(callback.Binding) bool) {
		unsaved, now := s.listUnsaved(), time.Now()
		if s.file != nil {
			for b := range s.file.All(now) {
				if !yield(b) {
					return
				}
			}
		}
		for _, b := range unsaved {
			if now.Before(b.Expires) && !yield(*b) {
				return
			}
		}
	}
}

func (s *Store) listUnsaved() []*callback.Binding {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.unsaved))
}

// Task returns the task that writes the store, and removes what has expired.
func (s *Store) Task() task.Task { return task.Task{Name: "binding store", Run: task.Loop(s.run)} }

func (s *Store) run(ctx context.Context) {
	retry, expire := time.Tick(retryInterval), time.Tick(expireInterval)
	var writes ratelimit.Bucket
	for {
		var err error
		select {
		case <-ctx.Done():
			return
		case <-s.changed:
			for !writes.Take(time.Now(), writeBurst, writeInterval) {
				time.Sleep(writeInterval)
			}
		case <-retry:
		case now := <-expire:
			err = s.expire(now)
		}
		err = errors.Join(err, s.save())
		if err != nil {
			s.health.Raise(health.DiskFailed, "cannot write to the state directory, so callbacks may not survive a restart: "+err.Error()+"; check the state directory's free space and permissions")
		}
	}
}

// save writes all unsaved bindings in one transaction.
func (s *Store) save() (err error) {
	unsaved := s.listUnsaved()
	if s.file != nil && len(unsaved) > 0 {
		batch := make([]callback.Binding, len(unsaved))
		for i, b := range unsaved {
			batch[i] = *b
		}
		err = s.file.Put(batch...)
	}
	written := s.file != nil && err == nil
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range unsaved {
		isLatest := s.unsaved[b.Connection] == b
		if isLatest && (written || time.Now().After(b.Expires)) {
			delete(s.unsaved, b.Connection)
			delete(s.unsavedTokens, b.Token)
		}
	}
	return err
}

// expire removes the bindings whose callback window has closed. Now and then it also rewrites the file,
// because a removed binding's personal data stays in the file's free pages.
func (s *Store) expire(now time.Time) error {
	s.callers.expire(now)
	s.numbers.expire(now)
	s.locked(func() {
		maps.DeleteFunc(s.versions, func(_ chain.ConnectionID, v version) bool { return v.expires < now.UnixNano() })
	})
	if s.file == nil {
		return nil
	}
	removed, err := s.file.Expire(now)
	s.needsScrub = s.needsScrub || removed
	if err == nil && s.needsScrub && now.Sub(s.scrubbed) >= scrubInterval {
		err = s.file.Scrub()
		s.needsScrub, s.scrubbed = err != nil, now
	}
	return err
}

// Close writes what is unsaved. The store's task must have ended.
func (s *Store) Close() error {
	if s.file == nil {
		return nil
	}
	return errors.Join(s.save(), s.file.Close())
}
