package location

import (
	"strings"

	"github.com/emsvc/emsvc/internal/places/province"
)

// nearby and acrossTown are how many metres apart two positions may be and still share a street address, or a city.
const nearby, acrossTown = 200, 50_000

// Address returns the location without floor, room or anything else inside the building.
func (l Location) Address() Location { return l.without(scaleFloor) }

// without clears the elements of a scale and of all smaller ones.
func (l Location) without(from scale) Location {
	for _, e := range l.elements() {
		if e.scale >= from {
			*e.value = ""
		}
	}
	if from <= scaleBuilding {
		l.Position = Position{}
	} else if from <= scaleFloor {
		l.Altitude = nil
	}
	return l
}

// Refine returns exact, completed with those elements of l that can still apply to it. A new floor keeps l's address
// but not its room. A new street keeps l's city but not its house number or position.
func (l Location) Refine(exact Location) Location {
	from := l.diverges(exact)
	ours, theirs := l.elements(), exact.elements()
	for i, e := range theirs {
		if *e.value != "" && e.scale >= scaleFloor {
			// Even if the floors agree, l's room is not the room that exact describes.
			if same(*e.value, *ours[i].value) {
				from = min(from, e.scale+1)
			} else {
				from = min(from, e.scale)
			}
		}
	}
	refined := l.without(from)
	for i, e := range refined.elements() {
		if value := *theirs[i].value; value != "" {
			*e.value = value
		}
	}
	if exact.Known() {
		refined.Position = exact.Position
	}
	return refined
}

// Contains reports whether other could lie within l, because it contradicts nothing in l.
func (l Location) Contains(other Location) bool { return l.diverges(other) == scaleNone }

// diverges returns the largest scale at which two locations differ, or scaleNone.
func (l Location) diverges(other Location) scale {
	if other.Street != "" && l.Street != "" && sameStreet(l.Street, other.Street) && strings.Count(l.Street, " ") == strings.Count(other.Street, " ") {
		other.Street = l.Street
	}
	from := scaleNone
	ours, addressed, otherStreet := l.elements(), false, false
	for i, e := range other.elements() {
		if *e.value != "" && *ours[i].value != "" && !same(*e.value, *ours[i].value) {
			from = min(from, e.scale)
			otherStreet = otherStreet || e.scale == scaleStreet && e.value != &other.PostalCode
		}
		addressed = addressed || *e.value != "" && e.scale >= scaleStreet && e.scale <= scaleBuilding
	}
	var gap float64
	if !addressed && l.Known() && other.Known() {
		gap = l.distance(other.Position) - l.Radius - other.Radius
	}
	switch {
	case from == scaleStreet && (other.Street == "" || same(other.Street, l.Street) && !otherStreet):
		return scaleNumber // This is the same street with, for example, another postal code.
	case gap > acrossTown:
		return min(from, scaleState)
	case gap > nearby:
		return min(from, scaleDistrict)
	}
	return from
}

func same(a, b string) bool {
	return strings.EqualFold(strings.TrimSpace(a), strings.TrimSpace(b)) || province.Same(a, b)
}
