// Package civicmatch tests whether a civic address lies in an area that is given as a partial address,
// such as a state and a city (RFC 5222 §12.3). Routing rules, LoST service boundaries and notification
// filters all use this test.
package civicmatch

import (
	"cmp"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/places/province"
	"github.com/emsvc/emsvc/location"
)

// Within reports whether an address has every element of an area. No address is within an empty area.
func Within(address, area location.Civic) bool { return PatternOf(area).Matches(PatternOf(address)) }

// Pattern is the elements of an address or an area, normalised for comparison.
type Pattern []element

type element struct{ name, value string }

// PatternOf normalises an address. It removes differences of case and spacing, and replaces a state's name by its code.
func PatternOf(address location.Civic) (p Pattern) {
	for name, value := range address.Elements() {
		if name == "A1" {
			value = cmp.Or(province.Named(value).Code, value)
		}
		p = append(p, element{name, strings.ToLower(strings.Join(strings.Fields(value), " "))})
	}
	return p
}

// Matches reports whether the address has every element of p. An empty pattern matches nothing.
func (p Pattern) Matches(address Pattern) bool {
	return len(p) > 0 && !slices.ContainsFunc(p, func(e element) bool { return !slices.Contains(address, e) })
}

// Overlaps reports whether some address could match both patterns.
func (p Pattern) Overlaps(q Pattern) bool {
	return !slices.ContainsFunc(p, func(e element) bool {
		return slices.ContainsFunc(q, func(f element) bool { return e.name == f.name && e.value != f.value })
	})
}

// Compare orders patterns for sorting. The one that names the smaller area comes first, then the one with more elements.
func (p Pattern) Compare(q Pattern) int {
	return cmp.Or(q.specificity()-p.specificity(), len(q)-len(p))
}

// byArea lists RFC 5139's elements from the largest area down. Those not listed are parts of a street's name.
var byArea = []string{"country", "A1", "A2", "A3", "PCN", "A4", "PC", "A5", "A6", "RD", "HNO", "HNS", "POBOX", "ADDCODE",
	"PLC", "LMK", "NAM", "BLD", "FLR", "UNIT", "ROOM", "LOC", "SEAT"}

// specificity returns the index in byArea of the element that names the smallest area.
func (p Pattern) specificity() (rank int) {
	for _, e := range p {
		i := slices.Index(byArea, e.name)
		if i < 0 {
			i = slices.Index(byArea, "RD")
		}
		rank = max(rank, i)
	}
	return rank
}
