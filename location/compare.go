package location

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/places/province"
)

// Fill returns l with its gaps filled from another description of the same place.
func (l Location) Fill(other Location) Location {
	theirs, street := other.elements(), l.Street != ""
	for i, e := range l.elements() {
		// "Pine Street" and "Pine", "St" must not become "Pine Street St".
		if *e.value == "" && (e.scale != scaleStreet || !street || e.value == &l.PostalCode) {
			*e.value = *theirs[i].value
		}
	}
	if !l.Known() {
		l.Position = other.Position
	}
	return l
}

// Inside reports whether l says anything of where in its building it is.
func (l Location) Inside() bool { return l.Address().Civic != l.Civic }

// Gap returns how many metres lie between the two at the least, if both are known.
func (p Position) Gap(other Position) (metres float64, known bool) {
	if !p.Known() || !other.Known() {
		return 0, false
	}
	return max(0, p.distance(other)-p.Radius-other.Radius), true
}

// Beyond says why other cannot lie within some metres of l, or returns "".
// Without coordinates on both sides only another country or state shows that.
func (l Location) Beyond(other Location, metres float64) (why string) {
	if gap, known := l.Gap(other.Position); known && gap > metres {
		return fmt.Sprintf("%.1f km away", gap/1000)
	} else if known || math.IsInf(metres, 1) {
		return ""
	}
	const code = 3 // a state's code can be compared only with the names that we know
	switch {
	case differ(l.Country, other.Country):
		return "in another country"
	case differ(l.State, other.State) && (len(l.State) <= code == (len(other.State) <= code) || province.Named(l.State).Code != "" && province.Named(other.State).Code != ""):
		return "in another state"
	}
	return ""
}

// Contradicts says in what two descriptions cannot be of one place, or returns "". It forgives spelling.
func (l Location) Contradicts(other Location) (what string) {
	const acrossASite = 500
	if why := l.Beyond(other, acrossASite); why != "" {
		return why
	}
	if sameStreet(l.Street, other.Street) {
		other.Street = l.Street
	}
	for _, e := range []struct{ name, ours, theirs string }{
		{"city", l.City, other.City}, {"street", l.Street, other.Street}, {"house number", l.Number, other.Number},
		{"building", l.Building, other.Building}, {"floor", l.Floor, other.Floor}, {"unit", l.Unit, other.Unit}, {"room", l.Room, other.Room},
	} {
		if differ(e.ours, e.theirs) {
			return "of another " + e.name
		}
	}
	return ""
}

func differ(a, b string) bool { return a != "" && b != "" && !same(a, b) }

// sameStreet forgives a shortened or missing end: "Pine Rd." and "Pine" are "Pine Road", and "Hauptstr." is "Hauptstraße".
func sameStreet(a, b string) bool {
	if a == b {
		return true
	}
	words := func(street string) []string {
		return strings.FieldsFunc(strings.ToLower(street), func(r rune) bool { return strings.ContainsRune(" .-", r) })
	}
	short, long := words(a), words(b)
	if len(strings.Join(short, "")) > len(strings.Join(long, "")) {
		short, long = long, short
	}
	last := len(short) - 1
	switch stem := strings.Join(short, ""); {
	case last < 0 || slices.Equal(short, long[:min(len(short), len(long))]):
		return true
	case last > 0 && len(short) == len(long) && slices.Equal(short[:last], long[:last]):
		return abbreviates(short[last], long[last])
	default:
		whole := strings.Join(long, "")
		return stem == whole || strings.HasSuffix(stem, "str") && strings.HasPrefix(whole, stem)
	}
}

// abbreviates reports whether short is word with some letters after the first left out. A number is never shortened.
func abbreviates(short, word string) bool {
	if short[0] != word[0] || strings.ContainsAny(word, "0123456789") {
		return false
	}
	for _, letter := range short {
		var found bool
		if _, word, found = strings.Cut(word, string(letter)); !found {
			return false
		}
	}
	return true
}
