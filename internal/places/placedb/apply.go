package placedb

import (
	"bytes"
	"context"
	"slices"
	"strconv"

	"go.etcd.io/bbolt"
)

// batchSize limits the writes in one transaction, because bbolt holds a transaction in memory and splits pages only at
// its end.
const batchSize = 10_000

// applier writes a plan into the temporary copy of the file. It writes in key order, which is much faster in bbolt.
type applier struct {
	ctx         context.Context
	file        *bbolt.DB
	progress    func(share float64)
	done, total int
}

// locationUse is a location, and one record that refers to it.
type locationUse struct {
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
		revision, err = recordRevision(tx, plan, by)
		if err != nil {
			return err
		}
		return tx.Bucket(metaBucket).Put(versionKey, []byte(strconv.Itoa(formatVersion)))
	})
	if err != nil {
		return err
	}
	acquired, released := locationsOf(plan)
	a.total = len(plan.steps) + len(acquired)
	err = inBatches(a, placesBucket, plan.steps, func(places *bbolt.Bucket, s step) error {
		if s.after == nil {
			return places.Delete([]byte(s.before.Key.ID))
		}
		s.after.Revision = revision
		if s.sourceOnly() {
			s.after.Revision = s.before.Revision
		}
		return places.Put([]byte(s.after.Key.ID), s.after.encode())
	})
	if err != nil {
		return err
	}
	err = inBatches(a, locationsBucket, acquired, func(locations *bbolt.Bucket, u locationUse) error {
		if locations.Get(u.id[:]) != nil {
			return nil
		}
		return locations.Put(u.id[:], encodeLocation(u.record.Key, u.record.Location))
	})
	if err != nil || len(released) == 0 {
		return err
	}
	return a.file.Update(func(tx *bbolt.Tx) error { return viewOf(tx).releaseLocations(released) })
}

// locationsOf returns the locations that records start to refer to, sorted and each once, and the locations that
// records stop referring to.
func locationsOf(plan *Plan) (acquired []locationUse, released map[locationID]bool) {
	released = map[locationID]bool{}
	for _, s := range plan.steps {
		if s.before != nil && s.after != nil && s.before.Location == s.after.Location {
			continue
		}
		if s.before != nil {
			released[s.before.Location.id()] = true
		}
		if s.after != nil {
			acquired = append(acquired, locationUse{s.after.Location.id(), s.after})
		}
	}
	slices.SortFunc(acquired, func(a, b locationUse) int { return bytes.Compare(a.id[:], b.id[:]) })
	return slices.CompactFunc(acquired, func(a, b locationUse) bool { return a.id == b.id }), released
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

// releaseLocations deletes each released location that no record refers to any more. If a record still does, that
// record becomes the location's holder.
func (v view) releaseLocations(released map[locationID]bool) error {
	cursor := v.places.Cursor()
	for key, value := cursor.First(); key != nil && len(released) > 0; key, value = cursor.Next() {
		if !released[locationID(value)] {
			continue
		}
		id := locationID(value)
		delete(released, id)
		record, err := v.decode(key, value)
		if err != nil {
			return err
		}
		if err := v.locations.Put(id[:], encodeLocation(record.Key, record.Location)); err != nil {
			return err
		}
	}
	for id := range released {
		if err := v.locations.Delete(id[:]); err != nil {
			return err
		}
	}
	return nil
}
