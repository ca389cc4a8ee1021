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
	size    float64 // The area is in square degrees, so it only serves to compare nearby parts.
}

// NewPart makes a part from a polygon, whose rings must be closed and not empty. It keeps the polygon, and may change it.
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

// unwrap removes the jump in longitude where a ring crosses the antimeridian. It takes each edge the short way round
// the globe, as files that ignore RFC 7946 §3.1.9 expect. If the ring would then not close, or would have no width, it
// spans the world and is left as it is.
func unwrap(ring orb.Ring) {
	turns, crosses, wide := 0.0, false, false
	for i := 1; i < len(ring); i++ {
		step := ring[i].Lon() - ring[i-1].Lon()
		turns += wrapCount(step)
		crosses = crosses || wrapCount(step) != 0
		wide = wide || step != 0 && math.Abs(step) != 360
	}
	if !crosses || !wide || turns != 0 {
		return
	}
	previous := ring[0].Lon()
	for i := range ring {
		turns += wrapCount(ring[i].Lon() - previous)
		previous = ring[i].Lon()
		ring[i][0] += 360 * turns
	}
}

// wrapCount returns the multiple of 360° to add to a step in longitude, so that the step is at most 180°.
func wrapCount(step float64) float64 {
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
	for _, offset := range [...]float64{0, 360, -360} {
		if at := (orb.Point{point.Lon() + offset, point.Lat()}); p.bound.Contains(at) && planar.PolygonContains(p.Polygon, at) {
			return true
		}
	}
	return false
}

// Inside returns a point well within the part. The centroid is not used, because that of a crescent lies outside it.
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
