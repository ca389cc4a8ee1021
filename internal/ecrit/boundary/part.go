package boundary

import (
	"math"
	"slices"

	"github.com/paulmach/orb"
	"github.com/paulmach/orb/planar"
)

// Part is a polygon with its holes. Its longitudes run on past 180 where it crosses the antimeridian.
type Part struct {
	Polygon orb.Polygon
	bound   orb.Bound
	size    float64 // good only for comparing neighbours
}

// NewPart takes over a polygon whose rings are closed and not empty.
func NewPart(polygon orb.Polygon) Part {
	for _, ring := range polygon {
		unwrap(ring)
	}
	shift(polygon[0], -360*math.Floor((polygon[0].Bound().Min.Lon()+180)/360))
	bound := polygon[0].Bound()
	for _, hole := range polygon[1:] {
		shift(hole, 360*math.Round((bound.Center().Lon()-hole.Bound().Center().Lon())/360))
	}
	return Part{polygon, bound, math.Abs(planar.Area(polygon))}
}

// unwrap takes each edge the short way round, which files that ignore RFC 7946 §3.1.9 expect.
// A ring that would then not close, or have no width, spans the world and is meant as written.
func unwrap(ring orb.Ring) {
	turns, crosses, wide := 0.0, false, false
	for i := 1; i < len(ring); i++ {
		step := ring[i].Lon() - ring[i-1].Lon()
		turns += turn(step)
		crosses = crosses || turn(step) != 0
		wide = wide || step != 0 && math.Abs(step) != 360
	}
	if !crosses || !wide || turns != 0 {
		return
	}
	previous := ring[0].Lon()
	for i := range ring {
		turns += turn(ring[i].Lon() - previous)
		previous = ring[i].Lon()
		ring[i][0] += 360 * turns
	}
}

func turn(step float64) float64 {
	if math.Abs(step) <= 180 {
		return 0
	}
	return -math.Round(step / 360)
}

func shift(ring orb.Ring, degrees float64) {
	for i := range ring {
		ring[i][0] += degrees
	}
}

// Contains reports whether the point is inside, or on the outer edge.
func (p *Part) Contains(point orb.Point) bool {
	for _, turn := range [...]float64{0, 360, -360} {
		if at := (orb.Point{point.Lon() + turn, point.Lat()}); p.bound.Contains(at) && planar.PolygonContains(p.Polygon, at) {
			return true
		}
	}
	return false
}

// Inside returns a point well within the part, which the centroid of a crescent is not.
func (p *Part) Inside() orb.Point {
	inside, widest := p.bound.Center(), 0.0
	var crossings []float64
	for _, ring := range p.Polygon {
		for i := 1; i < len(ring); i++ {
			if a, b := ring[i-1], ring[i]; (a.Lat() > inside.Lat()) != (b.Lat() > inside.Lat()) {
				crossings = append(crossings, a.Lon()+(inside.Lat()-a.Lat())/(b.Lat()-a.Lat())*(b.Lon()-a.Lon()))
			}
		}
	}
	slices.Sort(crossings)
	for i := 1; i < len(crossings); i += 2 {
		if width := crossings[i] - crossings[i-1]; width > widest {
			inside[0], widest = crossings[i-1]+width/2, width
		}
	}
	return orb.Point{math.Remainder(inside.Lon(), 360), inside.Lat()}
}

// Points counts the corners.
func (p *Part) Points() (n int) {
	for _, ring := range p.Polygon {
		n += len(ring)
	}
	return n
}
