package bulletin

import (
	"math"
	"slices"
)

const (
	radian          = math.Pi / 180
	metresPerDegree = 111_195 // on a sphere of the Earth's mean radius
	// flattening is the largest relative error of a distance on that sphere.
	flattening = 0.006
	// rounding is the margin, in metres, for the precision that encoding a position and a corner loses.
	rounding = 0.1
)

// touches reports whether any of the shapes has a point in common with a position and its uncertainty.
func (a Area) touches(at Circle) bool {
	return slices.ContainsFunc(a.Polygons, at.touchesPolygon) || slices.ContainsFunc(a.Circles, at.touchesCircle)
}

func (c Circle) touchesCircle(d Circle) bool {
	p, q := c.Center, d.Center
	haversine := func(degrees float64) float64 { return math.Pow(math.Sin(degrees*radian/2), 2) }
	h := haversine(p.Latitude-q.Latitude) + math.Cos(p.Latitude*radian)*math.Cos(q.Latitude*radian)*haversine(p.Longitude-q.Longitude)
	return 2*math.Asin(math.Sqrt(min(h, 1)))/radian*metresPerDegree <= (c.Radius+d.Radius)*(1+flattening)+rounding
}

// touchesPolygon reports whether the circle overlaps a polygon, whose edges are straight in latitude and longitude. An edge
// that spans more than 180 degrees goes the short way, over the antimeridian, unless it runs all the way from -180 to 180.
func (c Circle) touchesPolygon(corners []Point) bool {
	if len(corners) == 0 {
		return false
	}
	shrink := math.Cos(c.Center.Latitude * radian)
	for _, turn := range []float64{0, -360, 360} {
		// The coordinates are in degrees, relative to the circle's centre.
		from := corners[len(corners)-1]
		x, y, inside := from.Longitude+turn-c.Center.Longitude, from.Latitude-c.Center.Latitude, false
		for _, to := range corners {
			dx, dy := to.Longitude-from.Longitude, to.Latitude-from.Latitude
			if math.Abs(dx) < 360 {
				dx = math.Remainder(dx, 360)
			}
			if distanceToEdge(x*shrink, y, dx*shrink, dy)*metresPerDegree <= c.Radius+rounding {
				return true
			}
			nextY := to.Latitude - c.Center.Latitude
			if (y > 0) != (nextY > 0) && x-y*dx/dy > 0 {
				inside = !inside
			}
			from, x, y = to, x+dx, nextY
		}
		if inside {
			return true
		}
	}
	return false
}

// distanceToEdge returns the distance from the origin to the edge that starts at x, y and extends by dx, dy.
func distanceToEdge(x, y, dx, dy float64) float64 {
	along := 0.0
	if square := dx*dx + dy*dy; square > 0 {
		along = min(max(-(x*dx+y*dy)/square, 0), 1)
	}
	return math.Hypot(x+along*dx, y+along*dy)
}
