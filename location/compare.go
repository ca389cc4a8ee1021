package location

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/places/province"
)

// Fill returns l with its empty fields filled from another description of the same location.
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

// Inside reports whether l has any detail within the building, such as a floor or a room.
func (l Location) Inside() bool { return l.Address().Civic != l.Civic }

// Gap returns the least possible distance in metres between two positions, allowing for their radii.
func (p Position) Gap(other Position) (metres float64, known bool) {
	if !p.Known() || !other.Known() {
		return 0, false
	}
	return max(0, p.distance(other)-p.Radius-other.Radius), true
}

// Beyond returns the reason why other cannot be within the given distance of l, or "". Unless both have coordinates,
// only a different country or state counts as a reason.
func (l Location) Beyond(other Location, metres float64) (why string) {
	if gap, known := l.Gap(other.Position); known && gap > metres {
		return fmt.Sprintf("%.1f km away", gap/1000)
	} else if known || math.IsInf(metres, 1) {
		return ""
	}
	switch {
	case differ(l.Country, other.Country):
		return "in another country"
	case differ(l.State, other.State) && comparableStates(l.State, other.State):
		return "in another state"
	}
	return ""
}

// comparableStates reports whether two states that are spelt differently must be different states.
// A code such as "CO" can be compared with a full name only if both are in the table of provinces.
func comparableStates(a, b string) bool {
	const maxCodeLength = 3
	aIsCode, bIsCode := len(a) <= maxCodeLength, len(b) <= maxCodeLength
	return aIsCode == bIsCode || province.Named(a).Code != "" && province.Named(b).Code != ""
}

// Contradicts returns the reason why two descriptions cannot be of the same location, or "". It ignores case and common
// abbreviations.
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

// sameStreet compares street names, and allows a shortened or missing suffix: "Pine Rd." and "Pine" match "Pine Road",
// and "Hauptstr." matches "Hauptstraße".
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
		_, word, found = strings.Cut(word, string(letter))
		if !found {
			return false
		}
	}
	return true
}
