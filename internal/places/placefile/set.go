package placefile

import (
	"errors"
	"fmt"
	"strings"

	"github.com/emsvc/emsvc/internal/places/address"
	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placekey"
	"github.com/emsvc/emsvc/location"
)

// Set returns a copy of old, or a new record if old is nil, with settings such as "floor=3" applied. An empty value
// clears a field. Names and values are read like the headers and cells of a file.
func Set(key placekey.Key, old *placedb.Record, settings []string) (*placedb.Record, error) {
	record := placedb.Record{Key: key}
	if old != nil {
		record = *old
	}
	p := parser{Options: new(Options), layout: new(layout), note: func(_, _ string) {}}
	p.values = *valuesOf(&record, record.Own, record.OwnNumbers)
	p.values[within] = record.Within
	for _, setting := range settings {
		name, text, _ := strings.Cut(setting, "=")
		f := meaningOf(name).field
		switch {
		case f == place:
			f = within
		case f == addressLine:
			p.values.clearForAddress(text, settings)
		case f != within && f < numbers:
			return nil, fmt.Errorf("%q%s is not a field of a row, such as street, floor, latitude, numbers or place", name, suggestion(fold(name)))
		}
		p.values[f] = ""
		if err := p.values.add(f, fold(name), text); err != nil {
			return nil, err
		}
	}
	var placeErr, numbersErr error
	_, record.Own, placeErr = p.location()
	record.OwnNumbers, numbersErr = readNumbers(p.values[numbers])
	record.Within, record.Description, record.Source = p.values[within], shorten(p.values[description]), "pona locations set"
	if err := errors.Join(placeErr, numbersErr); err != nil {
		return nil, err
	}
	return &record, checkLocated(&record)
}

// clearForAddress clears the fields that a new address line replaces, since a line fills only empty fields. It keeps
// the fields that the settings name.
func (v *values) clearForAddress(line string, settings []string) {
	var found location.Civic
	address.Split(line, &found)
	replaced := []string{"street_predirection", "street", "street_suffix", "street_postdirection", "number", "number_suffix"}
	if found.City != "" {
		replaced = append(replaced, "state", "county", "city", "postal_code")
	}
	if found.Country != "" {
		replaced = append(replaced, "country")
	}
	for _, name := range replaced {
		if f := meaningOf(name).field; !setsField(settings, f) {
			v[f] = ""
		}
	}
}

func setsField(settings []string, f field) bool {
	for _, setting := range settings {
		if name, _, _ := strings.Cut(setting, "="); meaningOf(name).field == f {
			return true
		}
	}
	return false
}

func checkLocated(r *placedb.Record) error {
	l, err := r.Own.Unpack()
	switch {
	case err != nil || r.Within != "":
		return err
	case l.IsZero():
		return fmt.Errorf("%s would have no location: give an address, a floor or room, a position, or --place", r.Key)
	case r.Key.Kind() == placekey.KindPlace && l.Address().IsZero():
		return fmt.Errorf("%s needs an address, a building, a position, or a place that it is within", r.Key)
	}
	return nil
}
