package placedb

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"iter"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"github.com/emsvc/emsvc/internal/places/placekey"
	"github.com/emsvc/emsvc/location"
)

const (
	// MaxListed is how many changes of one revision the history lists. Additions are the first to be left out.
	MaxListed = 10_000
	// maxHistory is how many changes are kept in all. Older revisions keep only their author and counts.
	maxHistory = 100_000
)

// Author says who made a change, when, and with what.
type Author struct {
	Time    time.Time `json:"time"`
	User    string    `json:"user"`
	Command string    `json:"command"`
}

// Revision is the history's summary of one edit.
type Revision struct {
	Number uint64 `json:"revision"`
	Author
	Counts
}

// State is the content of a record, as the history and JSON output show it.
type State struct {
	Within      string            `json:"within,omitempty"`
	Location    location.Location `json:"location"`
	Numbers     []string          `json:"numbers,omitempty"`
	Description string            `json:"description,omitempty"`
	Source      string            `json:"source,omitempty"`
}

// State returns the record's content, or nil for a nil record.
func (r *Record) State() *State {
	if r == nil {
		return nil
	}
	l, _ := r.Location.Unpack() // A damaged location is shown as unknown.
	return &State{r.Within, l, r.Numbers.List(), r.Description, r.Source}
}

// Change is what an edit did to one place. It has no Before if the place was added, and no After if it was removed.
type Change struct {
	Key    string `json:"key"`
	Before *State `json:"before,omitempty"`
	After  *State `json:"after,omitempty"`
}

func (s step) change() Change { return Change{s.key().String(), s.before.State(), s.after.State()} }

// listed returns at most limit steps, with those that overwrite something first.
func (p *Plan) listed(limit int) (steps []step) {
	for _, additions := range []bool{false, true} {
		for _, s := range p.steps {
			if len(steps) < limit && (s.before == nil) == additions && !s.sourceOnly() {
				steps = append(steps, s)
			}
		}
	}
	return steps
}

// Changes returns at most limit of the plan's changes, with the additions last.
func (p *Plan) Changes(limit int) []Change {
	changes := []Change{}
	for _, s := range p.listed(limit) {
		changes = append(changes, s.change())
	}
	return changes
}

func revisionKey(number uint64) []byte { return binary.BigEndian.AppendUint64(nil, number) }

// recordRevision adds a plan to the history, and returns the revision's number. It returns 0 and adds nothing if the
// plan changes no record's content.
func recordRevision(tx *bbolt.Tx, plan *Plan, by Author) (number uint64, err error) {
	steps := plan.listed(MaxListed)
	if len(steps) == 0 {
		return 0, nil
	}
	history, changes := tx.Bucket(historyBucket), tx.Bucket(changesBucket)
	changes.FillPercent = 1
	number, err = history.NextSequence()
	if err != nil {
		return 0, err
	}
	// The bucket's sequence number counts its entries. Old entries are deleted before new ones are added, so that the
	// cursor sees only committed pages.
	kept := changes.Sequence() + uint64(len(steps))
	var oldest [][]byte
	cursor := changes.Cursor()
	for key, _ := cursor.First(); key != nil && kept > maxHistory; key, _ = cursor.Next() {
		oldest = append(oldest, slices.Clone(key))
		kept--
	}
	for _, key := range oldest {
		err = errors.Join(err, changes.Delete(key))
	}
	for _, s := range steps {
		err = errors.Join(err, putJSON(changes, append(revisionKey(number), s.key().ID...), s.change()))
	}
	return number, errors.Join(err, changes.SetSequence(kept), putJSON(history, revisionKey(number), Revision{number, by, plan.Counts}))
}

func putJSON[T Change | Revision](bucket *bbolt.Bucket, key []byte, value T) error {
	text, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return bucket.Put(key, text)
}

// History yields the revisions, oldest first.
func (r *Reader) History() iter.Seq2[Revision, error] {
	return walk(r, historyBucket, func(_ view, _, value []byte) (revision Revision, err error) {
		err = json.Unmarshal(value, &revision)
		return revision, err
	})
}

// Changes returns the changes of a revision that the history still has: all of them for the zero key, or else the
// change to that key.
func (r *Reader) Changes(revision uint64, key placekey.Key) (changes []Change, err error) {
	prefix := append(revisionKey(revision), key.ID...)
	err = r.read(func(v view) error {
		cursor := v.places.Tx().Bucket(changesBucket).Cursor()
		for k, value := cursor.Seek(prefix); bytes.HasPrefix(k, prefix) && (key.ID == "" || len(k) == len(prefix)); k, value = cursor.Next() {
			changes = append(changes, Change{})
			if err := json.Unmarshal(value, &changes[len(changes)-1]); err != nil {
				return err
			}
		}
		return nil
	})
	return changes, err
}
