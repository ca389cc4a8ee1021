package calllog

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.etcd.io/bbolt"

	"github.com/emsvc/emsvc/internal/util/boltfile"
)

const formatVersion = 1

var (
	recordsBucket   = []byte("records")   // by Cursor
	cursorsBucket   = []byte("cursors")   // by ID
	callbacksBucket = []byte("callbacks") // the ID of a call, a slash, and its callback's
)

// store is the file. Without one it holds nothing.
type store struct {
	path  string
	mu    sync.RWMutex // for replacing db
	db    *bbolt.DB
	count int // only the writer uses it
}

func (s *store) open(path string) (err error) {
	s.path = path
	if s.db, err = boltfile.Open(path, formatVersion, recordsBucket, cursorsBucket, callbacksBucket); err != nil {
		return err
	}
	return s.view(func(tx *bbolt.Tx) error {
		s.count = tx.Bucket(recordsBucket).Stats().KeyN
		return nil
	})
}

func (s *store) view(f func(*bbolt.Tx) error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.db == nil {
		return nil
	}
	return s.db.View(f)
}

// Cursor is a record's place in the order of starting.
type Cursor []byte

func cursorAt(t time.Time, id string) Cursor {
	return append(binary.BigEndian.AppendUint64(nil, uint64(max(t.UnixMicro(), 0))), id...)
}

// Cursor returns the record's.
func (r Record) Cursor() Cursor { return cursorAt(r.Started, r.ID) }

func decode(key, value []byte) (r Record, err error) {
	if err := json.Unmarshal(value, &r); err != nil {
		return r, fmt.Errorf("the record at %x is damaged: %w", key, err)
	}
	if r.Live() { // a live one is read from memory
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

// list goes from before a cursor back to another, for as long as take wants more.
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

func (s *store) put(records []Record) error {
	added := 0
	err := s.db.Update(func(tx *bbolt.Tx) error {
		all, cursors := tx.Bucket(recordsBucket), tx.Bucket(cursorsBucket)
		all.FillPercent = 1 // records come in the order of their keys
		for i := range records {
			r := &records[i]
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
	return err
}

// expire removes the records from before a time, and the oldest of more than most.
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
	err = s.db.Update(func(tx *bbolt.Tx) (err error) {
		all := tx.Bucket(recordsBucket)
		for _, key := range keys {
			r, _ := decode(key, all.Get(key)) // a damaged one goes too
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

func (s *store) scrub() error {
	return boltfile.Rewrite(s.path, s.db, func(fresh *bbolt.DB) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.db = fresh
	})
}
