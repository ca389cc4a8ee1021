package placedb

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/emsvc/emsvc/internal/places/placekey"
)

// maxNesting is more than campus, building, floor and room need.
const maxNesting = 16

// resolver fills in what records inherit from named places, as those will be after an edit.
type resolver struct {
	file    *Reader // It is nil if the edit replaces the whole database.
	named   map[string]*Record
	removed map[string]bool
}

func newResolver(file *Reader, edit Edit) *resolver {
	r := &resolver{file, map[string]*Record{}, map[string]bool{}}
	if edit.Replace {
		r.file = nil
	}
	for _, record := range edit.Put {
		if record.Key.Kind() == placekey.KindPlace {
			r.named[record.Key.ID] = record
		}
	}
	for _, key := range edit.Remove {
		r.removed[key.ID] = true
	}
	return r
}

func (r *resolver) find(name string) (record *Record, err error) {
	key := placekey.Place(name)
	if r.removed[key.ID] {
		return nil, fmt.Errorf("is within the place %q, which therefore cannot be removed", name)
	}
	record = r.named[key.ID]
	if record == nil && r.file != nil {
		record, err = r.file.Get(key)
		r.named[key.ID] = record
	}
	if record == nil && err == nil {
		err = fmt.Errorf("there is no place named %q", name)
	}
	return record, err
}

func (r *resolver) complete(record *Record, depth int) error {
	if record.Within == "" {
		record.Location, record.Numbers = record.Own, record.OwnNumbers
		return nil
	}
	if depth == maxNesting {
		return fmt.Errorf("the place %q is within itself, or within more than %d others", record.Within, maxNesting)
	}
	outer, err := r.find(record.Within)
	if err == nil {
		err = r.complete(outer, depth+1)
	}
	if err != nil {
		return err
	}
	record.Numbers = cmp.Or(record.OwnNumbers, outer.Numbers)
	record.Location, err = refine(outer.Location, record.Own)
	return err
}

// refine merges a record's own location into the location of the named place that the record is within.
func refine(outer, own Packed) (Packed, error) {
	if own == "" {
		return outer, nil
	}
	wide, wideErr := outer.Unpack()
	exact, exactErr := own.Unpack()
	if err := errors.Join(wideErr, exactErr); err != nil {
		return "", err
	}
	refined := wide.Refine(exact)
	// Other systems export the floor in the details field. A room on that floor must inherit it.
	if refined.Details == "" && exact.Floor == "" && wide.Contains(exact) {
		refined.Details = wide.Details
	}
	return Pack(refined)
}
