package placefile

import (
	"cmp"
	"errors"
	"strings"

	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placekey"
	"github.com/emsvc/emsvc/location"
)

// role is what a row does.
type role uint8

const (
	defines    role = iota
	amends          // gives numbers or a description to a place that is defined elsewhere
	standsIn        // defines a place unless another row does
	saysLittle      // is left out
)

// entry is one key of one row.
type entry struct {
	placedb.Record
	role role
	// whole is for a row that has all its address, and so can do without the place that it names.
	whole        bool
	order        int
	withinColumn string
}

// parser makes entries of the rows of one sheet.
type parser struct {
	*Options
	*layout
	guessed bool // the encoding was
	note    func(what, example string)

	values      values
	from        [fieldCount]string // the header of each value
	lastCountry string
}

// entries returns those of the row in p.values.
func (p *parser) entries() (entries []*entry, err error) {
	keys, err := p.keys()
	if err != nil {
		return nil, err
	}
	e := entry{Record: placedb.Record{Description: shorten(p.values[description])}}
	var l location.Location
	if l, e.Own, err = p.location(); err != nil {
		return nil, err
	}
	if e.OwnNumbers, err = readNumbers(p.values[numbers]); err != nil {
		return nil, err
	}
	e.whole = l.Known() || l.Street != "" && (l.City != "" || l.PostalCode != "")
	if keys == nil {
		return p.named(e, l)
	}
	if p.refer(&e, within, place, addressID); e.Own == "" && e.Within == "" {
		return nil, errors.New("has no location: give an address, a floor or room, a position, or the name of a place")
	}
	for _, key := range keys {
		e.Key = key
		entries = append(entries, new(e))
	}
	return entries, nil
}

func (p *parser) refer(e *entry, candidates ...field) {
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

// named is for a row without a key, which is a place that others can refer to.
func (p *parser) named(e entry, l location.Location) (entries []*entry, err error) {
	v := &p.values
	name := v[place]
	switch {
	case name != "":
		p.refer(&e, within, addressID)
	case v[addressID] != "" && v[details] != "": // a location that Teams has yet to give an id
		name = joined(v[addressID], v[details])
		p.refer(&e, addressID)
	case v[addressID] != "":
		name = v[addressID]
	case p.described && v[description] != "":
		name = joined(v[description], v[details])
	}
	switch empty := e.Own == "" && e.Within == ""; {
	case name == "" && empty:
		return []*entry{{role: saysLittle}}, nil
	case name == "", p.keyed && e.Within == "" && l.Address().IsZero():
		return nil, p.missingKey()
	case empty:
		e.role = amends
	case e.Within == "" && l.Address().IsZero():
		return nil, errors.New("has no key, and too little for a named place, which needs an address, a building or a position")
	}
	if e.Key, err = (placekey.Parts{Place: name}).Key(); err != nil {
		return nil, keyError(place, err)
	}
	entries = []*entry{&e}
	if v[defaultID] != "" {
		alias := &entry{role: standsIn, Record: placedb.Record{Within: name}, withinColumn: p.from[addressID]}
		if alias.Key, err = (placekey.Parts{Place: v[defaultID]}).Key(); alias.Key.ID != e.Key.ID {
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
	return wrong(cmp.Or(key, name, description), "is empty, so the row has no key")
}
