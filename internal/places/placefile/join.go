package placefile

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placekey"
)

// Edit merges rows with the same key, and resolves references to named places in the files and in db. It returns the
// change to make, or all errors of the import.
func (im *Import) Edit(db *placedb.Reader) (edit placedb.Edit, _ error) {
	if im.Replace {
		db = new(placedb.Reader)
	}
	hasRowErrors := im.mistakes > 0
	slices.SortFunc(im.entries, func(a, b *entry) int {
		return cmp.Or(strings.Compare(a.Key.ID, b.Key.ID), cmp.Compare(a.role, b.role), cmp.Compare(a.order, b.order))
	})
	var kept []*entry
	for rest := im.entries; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n].Key.ID == rest[0].Key.ID {
			n++
		}
		if e, err := im.merge(rest[:n], db); err != nil {
			return edit, err
		} else if e != nil {
			kept = append(kept, e)
		}
		rest = rest[n:]
	}
	if hasRowErrors { // Otherwise one wrong named place would cause an error in every row that refers to it.
		return edit, im.err()
	}
	edit = placedb.Edit{Replace: im.Replace}
	if err := im.link(kept, db, &edit); err != nil {
		return edit, err
	}
	if len(edit.Put) == 0 && im.mistakes == 0 {
		im.fail(errors.New("there are no locations to import"))
		for _, note := range im.Notes {
			im.fail(errors.New(note.String()))
		}
	}
	return edit, im.err()
}

// merge combines all entries for one key into one. It returns nil for a named place that has no address anywhere.
func (im *Import) merge(entries []*entry, db *placedb.Reader) (*entry, error) {
	winner, supplemented := entries[0], entries[0].role != supplements
	if winner.role == supplements {
		old, err := db.Get(winner.Key)
		if i := slices.IndexFunc(entries, func(e *entry) bool { return e.role == definesDefault }); i >= 0 {
			winner = entries[i]
		} else if old != nil {
			winner = &entry{Record: *old}
		} else {
			im.note("a named place has no address, and was left out", winner.Source, winner.Key.Parts().Place)
			return nil, err
		}
	}
	for _, e := range entries {
		switch {
		case e == winner:
		case e.role == defines:
			winner = im.resolveDuplicate(winner, e)
		case e.role == supplements && !supplemented: // The first such row replaces the old numbers and description.
			supplemented = true
			winner.OwnNumbers, winner.Description = cmp.Or(e.OwnNumbers, winner.OwnNumbers), cmp.Or(e.Description, winner.Description)
		case e.role == supplements:
			var err error
			winner.OwnNumbers, err = readNumbers(string(winner.OwnNumbers + ";" + e.OwnNumbers))
			if err != nil {
				im.fail(fmt.Errorf("%s: %w", e.Source, err))
			}
			winner.Description = cmp.Or(winner.Description, e.Description)
		}
	}
	return winner, nil
}

// resolveDuplicate chooses between two rows that define the same key, and reports a conflict.
func (im *Import) resolveDuplicate(first, second *entry) *entry {
	switch {
	case first.Own == second.Own && first.OwnNumbers == second.OwnNumbers && strings.EqualFold(first.Within, second.Within):
		im.note("a row repeats another", second.Source, second.Key.String())
	case im.Duplicates == "last":
		im.note("a row was dropped for a later one with the same key", first.Source, first.Key.String())
		return second
	case im.Duplicates == "first":
		im.note("a row was dropped for an earlier one with the same key", second.Source, second.Key.String())
	case im.mistakes >= maxProblems:
		im.mistakes++
	default:
		im.fail(fmt.Errorf("%s: %s conflicts with %s: %s. Remove one, or choose with --duplicates first or last",
			second.Source, second.Key, first.Source, difference(&second.Record, &first.Record)))
	}
	return first
}

func difference(here, there *placedb.Record) string {
	var parts []string
	a, b := valuesOf(here, here.Own, here.OwnNumbers), valuesOf(there, there.Own, there.OwnNumbers)
	for f := place; f < fieldCount; f++ {
		if a[f] != b[f] && f != description {
			parts = append(parts, fmt.Sprintf("%s is %q here and %q there", ourNames[f], a[f], b[f]))
		}
	}
	return strings.Join(parts[:min(len(parts), 4)], ", ")
}

// link checks that every named place that a row refers to exists, and adds the entries to the edit.
func (im *Import) link(entries []*entry, db *placedb.Reader, edit *placedb.Edit) error {
	exists := map[string]bool{}
	for _, e := range entries {
		if e.Key.Kind() == placekey.KindPlace {
			exists[e.Key.ID] = true
		}
	}
	for _, e := range entries {
		if e.Within != "" {
			key := placekey.Place(e.Within)
			found, asked := exists[key.ID]
			if !asked {
				old, err := db.Get(key)
				if err != nil {
					return err
				}
				found = old != nil
				exists[key.ID] = found
			}
			switch {
			case found:
			case e.role == definesDefault:
				continue
			case e.completeAddress:
				im.note("a row names a place that is not known, so its own address was used", e.Source, e.Within)
				e.Within = ""
			default:
				im.fail(fmt.Errorf("%s, column %q: there is no place named %.80q: import the file that gives its address too", e.Source, e.withinColumn, e.Within))
			}
		}
		edit.Put = append(edit.Put, &e.Record)
	}
	return nil
}
