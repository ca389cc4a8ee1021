package psaproute

import (
	"cmp"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/places/province"
	"github.com/emsvc/emsvc/location"
)

// byArea lists RFC 5139's elements from the largest area down. Those not listed are parts of a street's name.
var byArea = []string{"country", "A1", "A2", "A3", "PCN", "A4", "PC", "A5", "A6", "RD", "HNO", "HNS", "POBOX", "ADDCODE",
	"PLC", "LMK", "NAM", "BLD", "FLR", "UNIT", "ROOM", "LOC", "SEAT"}

type element struct{ name, value string }

// pattern is the elements of an address, without differences of case and spacing.
type pattern []element

func patternOf(address location.Civic) (p pattern) {
	for name, value := range address.Elements() {
		if name == "A1" {
			value = cmp.Or(province.Named(value).Code, value)
		}
		p = append(p, element{name, strings.ToLower(strings.Join(strings.Fields(value), " "))})
	}
	return p
}

// matches is the test of RFC 5222 §12.3: the address has every element listed.
func (p pattern) matches(address pattern) bool {
	return len(p) > 0 && !slices.ContainsFunc(p, func(e element) bool { return !slices.Contains(address, e) })
}

// overlaps reports whether some address could match both.
func (p pattern) overlaps(q pattern) bool {
	return !slices.ContainsFunc(p, func(e element) bool {
		return slices.ContainsFunc(q, func(f element) bool { return e.name == f.name && e.value != f.value })
	})
}

func (p pattern) exactness() (rank int) {
	for _, e := range p {
		if i := slices.Index(byArea, e.name); i >= 0 {
			rank = max(rank, i)
		} else {
			rank = max(rank, slices.Index(byArea, "RD"))
		}
	}
	return rank
}

func (p pattern) compare(q pattern) int { return cmp.Or(q.exactness()-p.exactness(), len(q)-len(p)) }

type rule struct {
	Rule
	number  int
	urn     string
	pattern pattern
}

// compile puts the rule for the smallest area first, so that the order in the file matters only between equals.
func compile(given []Rule) (rules []rule) {
	for i, r := range given {
		urn, _ := configured(r.Service)
		rules = append(rules, rule{r, i + 1, urn, patternOf(r.Civic)})
	}
	slices.SortStableFunc(rules, func(a, b rule) int { return a.pattern.compare(b.pattern) })
	return rules
}

// Within reports whether an address has every element of an area, as it must to match a rule.
func Within(address, area location.Civic) bool { return patternOf(area).matches(patternOf(address)) }
