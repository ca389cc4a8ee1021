package bulletin

import (
	"fmt"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/location"
)

// Area is the union of its parts. One with no parts is everywhere.
type Area struct {
	Polygons   [][]Point
	Circles    []Circle
	Geocodes   []Geocode
	Everywhere bool
	// Shapes and geocodes are taken to describe the same ground, so that either can rule a place
	// out. These say that some of the ground has only a shape, or only geocodes.
	Uncoded, Undrawn bool
}

// Point is in degrees of WGS 84.
type Point struct{ Latitude, Longitude float64 }

// Circle has its radius in metres, where CAP has kilometres.
type Circle struct {
	Center Point
	Radius float64
}

// Geocode is CAP's valueName and value, such as SAME and 008013.
type Geocode struct{ Name, Value string }

// UnmarshalText reads NAME=VALUE.
func (g *Geocode) UnmarshalText(text []byte) error {
	name, value, _ := strings.Cut(string(text), "=")
	if *g = (Geocode{strings.TrimSpace(name), strings.TrimSpace(value)}); g.Name == "" || g.Value == "" {
		return fmt.Errorf(`%q is not a geocode's name and value, as in "SAME=008013"`, text)
	}
	if g.named("SAME") && (len(g.Value) != sameDigits || strings.Trim(g.Value, "0123456789") != "") {
		return fmt.Errorf("%q: a SAME code has six digits", text)
	}
	return nil
}

// Place is what is known of where a port's terminals are.
type Place struct {
	Positions []Circle // any of which may be the right one
	Geocodes  []Geocode
}

// Add takes another position, if it is known.
func (p *Place) Add(at location.Position) {
	if at.Known() {
		p.Positions = append(p.Positions, Circle{Point{*at.Latitude, *at.Longitude}, at.Radius})
	}
}

// Equal reports whether two places are described alike.
func (p Place) Equal(q Place) bool {
	return slices.Equal(p.Positions, q.Positions) && slices.Equal(p.Geocodes, q.Geocodes)
}

// Reaches is true unless the place is known to be outside.
func (a Area) Reaches(p Place) bool {
	if a.Everywhere || slices.ContainsFunc(p.Positions, a.touches) {
		return true
	}
	byShape, byCode := len(p.Positions) > 0 && len(a.Polygons)+len(a.Circles) > 0, false
	for _, own := range p.Geocodes {
		for _, code := range a.Geocodes {
			if code.named(own.Name) {
				if byCode = true; code.overlaps(own) {
					return true
				}
			}
		}
	}
	return !byShape && (!byCode || a.Uncoded) || !byCode && a.Undrawn
}

func (g Geocode) named(name string) bool { return strings.EqualFold(g.Name, name) }

const sameDigits = 6

// overlaps compares codes of one name. SAME's are a part of a county, a state and a county, with zeros for all.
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
