package placefile

import (
	"cmp"
	"errors"
	"strings"

	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placekey"
	"github.com/emsvc/emsvc/location"
)

// role is what a row does to its place.
type role uint8

const (
	defines        role = iota // The row defines the place.
	supplements                // The row adds numbers or a description to a place that is defined elsewhere.
	definesDefault             // The row defines the place unless another row does.
	skipped                    // The row has neither a key nor a location, and is left out.
)

// entry is one key of one row.
type entry struct {
	placedb.Record
	role role
	// completeAddress is set if the row has a full address or a position, and so is usable even if its named place is missing.
	completeAddress bool
	order           int
	withinColumn    string
}

// parser converts the rows of one sheet to entries.
type parser struct {
	*Options
	*layout
	guessed bool // The file's encoding was guessed.
	note    func(what, example string)

	values      values
	from        [fieldCount]string // This has the header that each value came from.
	lastCountry string
}

// entries returns the entries for the row in p.values.
func (p *parser) entries() (entries []*entry, err error) {
	keys, err := p.keys()
	if err != nil {
		return nil, err
	}
	e := entry{Record: placedb.Record{Description: shorten(p.values[description])}}
	var l location.Location
	l, e.Own, err = p.location()
	if err != nil {
		return nil, err
	}
	e.OwnNumbers, err = readNumbers(p.values[numbers])
	if err != nil {
		return nil, err
	}
	e.completeAddress = l.Known() || l.Street != "" && (l.City != "" || l.PostalCode != "")
	if keys == nil {
		return p.named(e, l)
	}
	p.setWithin(&e, within, place, addressID)
	if e.Own == "" && e.Within == "" {
		return nil, errors.New("has no location: give an address, a floor or room, a position, or the name of a place")
	}
	for _, key := range keys {
		e.Key = key
		entries = append(entries, new(e))
	}
	return entries, nil
}

// setWithin makes the entry refer to the named place in the first of the fields that is not empty.
func (p *parser) setWithin(e *entry, candidates ...field) {
	for _, f := range candidates {
		if p.values[f] != "" {
			e.Within, e.withinColumn = p.values[f], p.from[f]
			return
		}
	}
}

func joined(names ...string) string {
	return strings.Trim(strings.Join(names, " / "), " /")
}

// named returns the entries for a row without a key. Such a row defines a named place, which other rows can refer to.
func (p *parser) named(e entry, l location.Location) (entries []*entry, err error) {
	v := &p.values
	name := v[place]
	switch {
	case name != "":
		p.setWithin(&e, within, addressID)
	case v[addressID] != "" && v[details] != "": // This is a Teams location that has no ID yet.
		name = joined(v[addressID], v[details])
		p.setWithin(&e, addressID)
	case v[addressID] != "":
		name = v[addressID]
	case p.namedByDescription && v[description] != "":
		name = joined(v[description], v[details])
	}
	switch empty := e.Own == "" && e.Within == ""; {
	case name == "" && empty:
		return []*entry{{role: skipped}}, nil
	case name == "", p.keyed && e.Within == "" && l.Address().IsZero():
		return nil, p.missingKey()
	case empty:
		e.role = supplements
	case e.Within == "" && l.Address().IsZero():
		return nil, errors.New("has no key, and too little for a named place, which needs an address, a building or a position")
	}
	e.Key, err = (placekey.Parts{Place: name}).Key()
	if err != nil {
		return nil, keyError(place, err)
	}
	entries = []*entry{&e}
	if v[defaultID] != "" {
		alias := &entry{role: definesDefault, Record: placedb.Record{Within: name}, withinColumn: p.from[addressID]}
		alias.Key, err = (placekey.Parts{Place: v[defaultID]}).Key()
		if alias.Key.ID != e.Key.ID {
			entries = append(entries, alias)
		}
	}
	return entries, keyError(defaultID, err)
}

func (p *parser) missingKey() error {
	var key, name field
	for _, c := range p.columns {
		if c.field.isKey() {
			key = cmp.Or(key, c.field)
		} else if c.field == place || c.field == addressID {
			name = cmp.Or(name, c.field)
		}
	}
	return fieldErrorf(cmp.Or(key, name, description), "is empty, so the row has no key")
}
