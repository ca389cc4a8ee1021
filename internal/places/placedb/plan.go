package placedb

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/places/placekey"
)

// maxProblems is how many wrong references one plan names.
const maxProblems = 20

// Edit is a requested change to the database.
type Edit struct {
	// Put must be sorted by key, with no key twice. Planning fills in each record's Location and Numbers.
	Put    []*Record
	Remove []placekey.Key
	// Replace removes every place that is not in Put.
	Replace bool
}

// Counts are the numbers of places that an edit affects.
type Counts struct {
	Added     int `json:"added"`
	Changed   int `json:"changed"`
	Removed   int `json:"removed"`
	Unchanged int `json:"unchanged"`
}

// Plan is what an edit would do to one state of the file.
type Plan struct {
	Counts
	steps []step // They are sorted by key.
}

// step is the change to one record. It has no before for an addition, and no after for a removal.
type step struct{ before, after *Record }

func (s step) key() placekey.Key {
	if s.after != nil {
		return s.after.Key
	}
	return s.before.Key
}

// sourceOnly reports whether the record's content stays the same, as when it only moves to another row or file.
func (s step) sourceOnly() bool {
	return s.before != nil && s.after != nil && s.before.sameContent(s.after)
}

func (p *Plan) add(s step) {
	switch {
	case s.before == nil:
		p.Added++
	case s.after == nil:
		p.Removed++
	case !s.sourceOnly():
		p.Changed++
	default:
		p.Unchanged++
		if s.before.Source == s.after.Source && s.before.Key == s.after.Key {
			return
		}
	}
	p.steps = append(p.steps, s)
}

// Plan computes the effect of an edit, including that on the places within a named place that changes. It writes nothing.
func (r *Reader) Plan(edit Edit) (*Plan, error) {
	p := planner{Edit: edit, file: r, resolver: newResolver(r, edit)}
	for _, record := range edit.Put {
		p.complete(record)
	}
	if len(p.problems) == 0 {
		if err := p.compare(); err != nil {
			return nil, err
		}
	}
	if len(p.problems) > 0 {
		return nil, errors.Join(p.problems...)
	}
	slices.SortFunc(p.plan.steps, func(a, b step) int { return strings.Compare(a.key().ID, b.key().ID) })
	return &p.plan, nil
}

type planner struct {
	Edit
	file     *Reader
	resolver *resolver
	plan     Plan
	problems []error
}

func (p *planner) complete(record *Record) {
	err := p.resolver.complete(record, 0)
	switch {
	case err == nil || len(p.problems) >= maxProblems:
	case record.Source == "":
		p.problems = append(p.problems, fmt.Errorf("%s: %w", record.Key, err))
	default:
		p.problems = append(p.problems, fmt.Errorf("%s (%s): %w", record.Key, record.Source, err))
	}
}

func (p *planner) compare() error {
	for chunk := range slices.Chunk(p.Put, batchSize) {
		before := make([]*Record, len(chunk))
		err := p.file.read(func(v view) (err error) {
			for i := 0; i < len(chunk) && err == nil; i++ {
				before[i], err = v.get(chunk[i].Key)
			}
			return err
		})
		if err != nil {
			return err
		}
		for i, after := range chunk {
			p.plan.add(step{before[i], after})
		}
	}
	removed := map[string]bool{}
	for _, key := range p.Remove {
		before, err := p.file.Get(key)
		switch {
		case err != nil:
			return err
		case before == nil:
			return fmt.Errorf("there is no %s", key)
		case !removed[key.ID]:
			removed[key.ID] = true
			p.plan.add(step{before: before})
		}
	}
	changesNamedPlace := func(s step) bool { return s.before != nil && s.key().Kind() == placekey.KindPlace && !s.sourceOnly() }
	if p.Replace || slices.ContainsFunc(p.plan.steps, changesNamedPlace) {
		return p.compareOthers(removed)
	}
	return nil
}

// compareOthers plans for the places that the edit does not name. It removes them, or updates what they inherit.
func (p *planner) compareOthers(removed map[string]bool) error {
	put := p.Put
	for before, err := range p.file.Records() {
		if err != nil {
			return err
		}
		for len(put) > 0 && put[0].Key.ID < before.Key.ID {
			put = put[1:]
		}
		switch {
		case len(put) > 0 && put[0].Key.ID == before.Key.ID, removed[before.Key.ID]:
		case p.Replace:
			p.plan.add(step{before: new(before)})
		case before.Within != "":
			after := before
			p.complete(&after)
			if !after.sameContent(&before) {
				p.plan.add(step{new(before), new(after)})
			}
		}
	}
	return nil
}
