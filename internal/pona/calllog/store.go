package calllog

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/bbolt"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/util/boltfile"
)

const formatVersion = 1

var (
	recordsBucket   = []byte("records")   // by Cursor
	cursorsBucket   = []byte("cursors")   // by ID
	callbacksBucket = []byte("callbacks") // the keys are a call's ID, a slash, and its callback's ID
)

// store is the database file. If the file could not be opened or is damaged, the store behaves as if it were empty.
type store struct {
	path   string
	mu     sync.RWMutex // Readers hold it while they use db, which the writer replaces in scrub. Calls never take it.
	db     *bbolt.DB
	count  int                   // the number of records; only the writer uses it
	damage atomic.Pointer[error] // set once bbolt has panicked
}

func (s *store) open(path string) (err error) {
	s.path = path
	s.db, err = boltfile.Open(path, formatVersion, recordsBucket, cursorsBucket, callbacksBucket)
	if err != nil {
		return err
	}
	return s.view(func(tx *bbolt.Tx) error {
		s.count = tx.Bucket(recordsBucket).Stats().KeyN
		return nil
	})
}

// guard runs f, which uses the database, and turns a panic into an error. bbolt panics on a damaged page, and
// a file that is cut short causes a memory fault, which would otherwise end the process and all its calls.
// The database is never used after that, because bbolt may have left its locks held.
func (s *store) guard(f func() error) (err error) {
	if damage := s.damage.Load(); damage != nil {
		return *damage
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	caught := task.Recover(func() { err = f() })
	if caught != nil {
		damage := fmt.Errorf("%s: damaged: move it away and restart the PONA (%s)", s.path, caught.Value)
		s.damage.Store(&damage)
		return damage
	}
	return err
}

func (s *store) view(f func(*bbolt.Tx) error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.db == nil || s.damage.Load() != nil {
		return nil
	}
	return s.guard(func() error { return s.db.View(f) })
}

func (s *store) update(f func(*bbolt.Tx) error) error {
	return s.guard(func() error { return s.db.Update(f) })
}

func (s *store) close() error {
	if s.db == nil || s.damage.Load() != nil {
		return nil
	}
	return s.db.Close()
}

// Cursor is a record's position in the order of start times. It is also the record's key in the database.
type Cursor []byte

func cursorAt(t time.Time, id string) Cursor {
	return append(binary.BigEndian.AppendUint64(nil, uint64(max(t.UnixMicro(), 0))), id...)
}

// Cursor returns the record's position.
func (r Record) Cursor() Cursor { return cursorAt(r.Started, r.ID) }

func decode(key, value []byte) (r Record, err error) {
	if err := json.Unmarshal(value, &r); err != nil {
		return r, fmt.Errorf("the record at %x is damaged: %w", key, err)
	}
	if r.Live() { // A call in progress is read from memory, so the process that wrote this record has died.
		r.Ended, r.Outcome = r.Updated, Interrupted
		r.Tried(r.Updated, "had not answered when the PONA stopped")
	}
	return r, nil
}

func (s *store) get(id string) (r Record, found bool, err error) {
	err = s.view(func(tx *bbolt.Tx) (err error) {
		if key := tx.Bucket(cursorsBucket).Get([]byte(id)); key != nil {
			r, err = decode(key, tx.Bucket(recordsBucket).Get(key))
			found = err == nil
		}
		return err
	})
	return r, found, err
}

// list calls take with each record, newest first, from just below before down to since. It stops when take returns false.
func (s *store) list(before, since Cursor, take func(Record) (more bool)) error {
	return s.view(func(tx *bbolt.Tx) error {
		cursor := tx.Bucket(recordsBucket).Cursor()
		var key, value []byte
		if later, _ := cursor.Seek(before); later == nil {
			key, value = cursor.Last()
		} else {
			key, value = cursor.Prev()
		}
		for ; key != nil && bytes.Compare(key, since) >= 0; key, value = cursor.Prev() {
			if r, err := decode(key, value); err != nil || !take(r) {
				return err
			}
		}
		return nil
	})
}

func (s *store) addCallbacks(records []Record) error {
	return s.view(func(tx *bbolt.Tx) error {
		cursor := tx.Bucket(callbacksBucket).Cursor()
		for i, r := range records {
			prefix := []byte(r.ID + "/")
			for key, _ := cursor.Seek(prefix); bytes.HasPrefix(key, prefix); key, _ = cursor.Next() {
				records[i].Callbacks = append(records[i].Callbacks, string(key[len(prefix):]))
			}
		}
		return nil
	})
}

// put writes records in one transaction. Without a database it stores nothing, and returns no error.
func (s *store) put(records []*Record) (stored bool, err error) {
	if s.db == nil {
		return false, nil
	}
	added := 0
	err = s.update(func(tx *bbolt.Tx) error {
		all, cursors := tx.Bucket(recordsBucket), tx.Bucket(cursorsBucket)
		all.FillPercent = 1 // Records arrive in the order of their keys, so pages can be filled.
		for _, r := range records {
			value, err := json.Marshal(r)
			id, cursor := []byte(r.ID), r.Cursor()
			switch old := cursors.Get(id); {
			case old == nil:
				added++
				err = errors.Join(err, cursors.Put(id, cursor))
			case !bytes.Equal(old, cursor):
				err = errors.Join(err, all.Delete(old), cursors.Put(id, cursor))
			}
			if r.Follows != "" {
				err = errors.Join(err, tx.Bucket(callbacksBucket).Put([]byte(r.Follows+"/"+r.ID), nil))
			}
			if err := errors.Join(err, all.Put(cursor, value)); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil {
		s.count += added
	}
	return err == nil, err
}

// expire deletes the records of calls that started before a time. It also deletes
// the oldest records, until at most the given number remain.
func (s *store) expire(before time.Time, most int) (removed int, err error) {
	limit := cursorAt(before, "")
	var keys []Cursor
	err = s.view(func(tx *bbolt.Tx) error {
		cursor := tx.Bucket(recordsBucket).Cursor()
		for key, _ := cursor.First(); key != nil && (bytes.Compare(key, limit) < 0 || s.count-len(keys) > most); key, _ = cursor.Next() {
			keys = append(keys, bytes.Clone(key))
		}
		return nil
	})
	if err != nil || len(keys) == 0 {
		return 0, err
	}
	err = s.update(func(tx *bbolt.Tx) (err error) {
		all := tx.Bucket(recordsBucket)
		for _, key := range keys {
			r, _ := decode(key, all.Get(key)) // A damaged record is deleted too.
			err = errors.Join(err, all.Delete(key), tx.Bucket(cursorsBucket).Delete(key[len(limit):]), tx.Bucket(callbacksBucket).Delete([]byte(r.Follows+"/"+r.ID)))
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	s.count -= len(keys)
	return len(keys), nil
}

// scrub rewrites the file, so that no deleted record is left in its free pages.
func (s *store) scrub() error {
	return s.guard(func() error {
		return boltfile.Rewrite(s.path, s.db, func(fresh *bbolt.DB) {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.db = fresh
		})
	})
}
