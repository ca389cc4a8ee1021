package bulletin

import (
	"fmt"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/location"
)

// Area is the area of an alert: the union of its parts. An area without parts means everywhere.
type Area struct {
	Polygons   [][]Point
	Circles    []Circle
	Geocodes   []Geocode
	Everywhere bool
	// The shapes and the geocodes are assumed to describe the same ground, so either can rule a location out. Uncoded
	// says that some of the ground has only a shape, and Undrawn that some has only geocodes.
	Uncoded, Undrawn bool
}

// Point is a position in degrees of WGS 84.
type Point struct{ Latitude, Longitude float64 }

// Circle is a circular area. Its radius is in metres, whereas CAP uses kilometres.
type Circle struct {
	Center Point
	Radius float64
}

// Geocode is CAP's valueName and value, such as SAME and 008013.
type Geocode struct{ Name, Value string }

// UnmarshalText reads NAME=VALUE.
func (g *Geocode) UnmarshalText(text []byte) error {
	name, value, _ := strings.Cut(string(text), "=")
	*g = Geocode{strings.TrimSpace(name), strings.TrimSpace(value)}
	if g.Name == "" || g.Value == "" {
		return fmt.Errorf(`%q is not a geocode's name and value, as in "SAME=008013"`, text)
	}
	if g.named("SAME") && (len(g.Value) != sameDigits || strings.Trim(g.Value, "0123456789") != "") {
		return fmt.Errorf("%q: a SAME code has six digits", text)
	}
	return nil
}

// Place is what is known about the location of a port's terminals.
type Place struct {
	Positions []Circle // candidates, any of which may be the right one
	Geocodes  []Geocode
}

// Add adds a candidate position, unless it is unknown.
func (p *Place) Add(at location.Position) {
	if at.Known() {
		p.Positions = append(p.Positions, Circle{Point{*at.Latitude, *at.Longitude}, at.Radius})
	}
}

// Equal reports whether two places are described alike.
func (p Place) Equal(q Place) bool {
	return slices.Equal(p.Positions, q.Positions) && slices.Equal(p.Geocodes, q.Geocodes)
}

// Reaches reports whether an alert for the area applies to a location. It does unless the location is known to be outside.
func (a Area) Reaches(p Place) bool {
	if a.Everywhere || slices.ContainsFunc(p.Positions, a.touches) {
		return true
	}
	byShape, byCode := len(p.Positions) > 0 && len(a.Polygons)+len(a.Circles) > 0, false
	for _, own := range p.Geocodes {
		for _, code := range a.Geocodes {
			if code.named(own.Name) {
				byCode = true
				if code.overlaps(own) {
					return true
				}
			}
		}
	}
	return !byShape && (!byCode || a.Uncoded) || !byCode && a.Undrawn
}

func (g Geocode) named(name string) bool { return strings.EqualFold(g.Name, name) }

const sameDigits = 6

// overlaps compares two codes with the same name. A SAME code has a digit for the part of a
// county, two for the state and three for the county. Zeros in a field mean all.
func (g Geocode) overlaps(h Geocode) bool {
	if !g.named("SAME") || len(g.Value) != sameDigits || len(h.Value) != sameDigits {
		return strings.EqualFold(g.Value, h.Value)
	}
	agree := func(from, to int) bool {
		a, b := g.Value[from:to], h.Value[from:to]
		return a == b || strings.Trim(a, "0") == "" || strings.Trim(b, "0") == ""
	}
	return agree(0, 1) && agree(1, 3) && agree(3, 6)
}
