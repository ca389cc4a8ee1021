package psaproute

import (
	"slices"

	"github.com/emsvc/emsvc/internal/places/civicmatch"
)

type rule struct {
	Rule
	number  int
	urn     string
	pattern civicmatch.Pattern
}

// compile puts the rule for the smallest area first, so that the order in the file matters only between equals.
func compile(given []Rule) (rules []rule) {
	for i, r := range given {
		urn, _ := configured(r.Service)
		rules = append(rules, rule{r, i + 1, urn, civicmatch.PatternOf(r.Civic)})
	}
	slices.SortStableFunc(rules, func(a, b rule) int { return a.pattern.Compare(b.pattern) })
	return rules
}
