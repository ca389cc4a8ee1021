package dialplan

import (
	"cmp"
	"slices"
)

// Number is an emergency number and the label of its service.
type Number struct{ Digits, Label string }

// Local returns a country's emergency numbers, the general ones first. For an unknown country it returns 112 and 911,
// which a PONA accepts everywhere.
func Local(country string) (numbers []Number) {
	for digits, countries := range emergencyNumbers() {
		if label := countries[country]; label != "" {
			numbers = append(numbers, Number{digits, label})
		}
	}
	if numbers == nil {
		return []Number{{"112", generalLabel}, {"911", generalLabel}}
	}
	slices.SortFunc(numbers, func(a, b Number) int {
		return cmp.Or(cmp.Compare(a.Label, b.Label), cmp.Compare(len(a.Digits), len(b.Digits)), cmp.Compare(a.Digits, b.Digits))
	})
	return numbers
}
