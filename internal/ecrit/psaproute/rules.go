package psaproute

import (
	"slices"

	"github.com/emsvc/emsvc/internal/places/civicmatch"
)

// rule is a [Rule] that is prepared for matching. Its number is its position in the file, from 1.
type rule struct {
	Rule
	number  int
	urn     string
	pattern civicmatch.Pattern
}

// compileRules sorts the rules with the smallest area first. The order in the file matters only between equal rules.
func compileRules(given []Rule) (rules []rule) {
	for i, r := range given {
		urn, _ := parseConfiguredService(r.Service)
		rules = append(rules, rule{r, i + 1, urn, civicmatch.PatternOf(r.Civic)})
	}
	slices.SortStableFunc(rules, func(a, b rule) int { return a.pattern.Compare(b.pattern) })
	return rules
}
