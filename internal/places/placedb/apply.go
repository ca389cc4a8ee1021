package placedb

import (
	"bytes"
	"context"
	"slices"
	"strconv"

	"go.etcd.io/bbolt"
)

// batchSize bounds a transaction, because bbolt holds it in memory and splits pages only at its end.
const batchSize = 10_000

// applier writes a plan into the copy. All writes are in the order of keys, which is what makes them fast.
type applier struct {
	ctx         context.Context
	file        *bbolt.DB
	progress    func(share float64)
	done, total int
}

// use is a location that a place takes.
type use struct {
	id     locationID
	record *Record
}

func (a *applier) apply(plan *Plan, by Author) error {
	var revision uint64
	err := a.file.Update(func(tx *bbolt.Tx) (err error) {
		for _, name := range [][]byte{metaBucket, placesBucket, locationsBucket, historyBucket, changesBucket} {
			if _, err := tx.CreateBucketIfNotExists(name); err != nil {
				return err
			}
		}
		if revision, err = remember(tx, plan, by); err != nil {
			return err
		}
		return tx.Bucket(metaBucket).Put(versionKey, []byte(strconv.Itoa(formatVersion)))
	})
	if err != nil {
		return err
	}
	taken, left := locationsOf(plan)
	a.total = len(plan.steps) + len(taken)
	err = inBatches(a, placesBucket, plan.steps, func(places *bbolt.Bucket, s step) error {
		if s.after == nil {
			return places.Delete([]byte(s.before.Key.ID))
		}
		if s.after.Revision = revision; s.quiet() {
			s.after.Revision = s.before.Revision
		}
		return places.Put([]byte(s.after.Key.ID), s.after.encode())
	})
	if err != nil {
		return err
	}
	err = inBatches(a, locationsBucket, taken, func(locations *bbolt.Bucket, u use) error {
		if locations.Get(u.id[:]) != nil {
			return nil
		}
		return locations.Put(u.id[:], encodeLocation(u.record.Key, u.record.Location))
	})
	if err != nil || len(left) == 0 {
		return err
	}
	return a.file.Update(func(tx *bbolt.Tx) error { return viewOf(tx).collect(left) })
}

// locationsOf returns the locations that places take, each once and in order, and those that places leave.
func locationsOf(plan *Plan) (taken []use, left map[locationID]bool) {
	left = map[locationID]bool{}
	for _, s := range plan.steps {
		if s.before != nil && s.after != nil && s.before.Location == s.after.Location {
			continue
		}
		if s.before != nil {
			left[s.before.Location.id()] = true
		}
		if s.after != nil {
			taken = append(taken, use{s.after.Location.id(), s.after})
		}
	}
	slices.SortFunc(taken, func(a, b use) int { return bytes.Compare(a.id[:], b.id[:]) })
	return slices.CompactFunc(taken, func(a, b use) bool { return a.id == b.id }), left
}

func inBatches[T any](a *applier, name []byte, items []T, write func(*bbolt.Bucket, T) error) error {
	for batch := range slices.Chunk(items, batchSize) {
		if err := a.ctx.Err(); err != nil {
			return err
		}
		err := a.file.Update(func(tx *bbolt.Tx) (err error) {
			bucket := tx.Bucket(name)
			bucket.FillPercent = 0.95
			for i := 0; i < len(batch) && err == nil; i++ {
				err = write(bucket, batch[i])
			}
			return err
		})
		if err != nil {
			return err
		}
		a.done += len(batch)
		a.progress(float64(a.done) / float64(a.total))
	}
	return nil
}

// collect gives each location that a place has left to another that still has it, or deletes it.
func (v view) collect(left map[locationID]bool) error {
	cursor := v.places.Cursor()
	for key, value := cursor.First(); key != nil && len(left) > 0; key, value = cursor.Next() {
		if !left[locationID(value)] {
			continue
		}
		id := locationID(value)
		delete(left, id)
		record, err := v.decode(key, value)
		if err != nil {
			return err
		}
		if err := v.locations.Put(id[:], encodeLocation(record.Key, record.Location)); err != nil {
			return err
		}
	}
	for id := range left {
		if err := v.locations.Delete(id[:]); err != nil {
			return err
		}
	}
	return nil
}
