package pidf

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/paulmach/orb"
	"github.com/paulmach/orb/geo"
	"github.com/paulmach/orb/planar"

	"github.com/emsvc/emsvc/location"
)

const (
	curveSteps = 32
	maxRadius  = 1_000_000 // This is the largest radius that a location may have, in metres.
)

// Area is any of the eight shapes of RFC 5491 §5, seen from above.
type Area struct {
	// Centre has a radius that contains the whole shape, up to 1000 km.
	Centre location.Position
	// Outline is nil for a point. Curves are drawn as straight edges.
	Outline orb.Polygon
}

type shapes struct {
	Point, Circle, Sphere, Ellipse, Ellipsoid, ArcBand, Polygon, Prism []shape
}

type shape struct {
	XMLName xml.Name
	System  string `xml:"srsName,attr"`
	coordinates
	Radius    measure       `xml:"radius"`
	Major     measure       `xml:"semiMajorAxis"`
	Minor     measure       `xml:"semiMinorAxis"`
	Heading   measure       `xml:"orientation"`
	Inner     measure       `xml:"innerRadius"`
	Outer     measure       `xml:"outerRadius"`
	Start     measure       `xml:"startAngle"`
	Opening   measure       `xml:"openingAngle"`
	Exterior  coordinates   `xml:"exterior>LinearRing"`
	Interiors []coordinates `xml:"interior>LinearRing"`
	Base      coordinates   `xml:"base>Polygon>exterior>LinearRing"`
}

type coordinates struct {
	Pos  []string `xml:"pos"`
	Old  string   `xml:"coordinates"` // This is the form of RFC 4119, with commas.
	List string   `xml:"posList"`
}

type measure struct {
	Unit string `xml:"uom,attr"`
	Text string `xml:",chardata"`
}

// Areas returns the shapes.
func (i Info) Areas() (areas []Area, err error) {
	for _, s := range []shapes{i.shapes, i.Wrapped} {
		for _, one := range slices.Concat(s.Point, s.Circle, s.Sphere, s.Ellipse, s.Ellipsoid, s.ArcBand, s.Polygon, s.Prism) {
			area, err := one.area()
			if err != nil {
				return nil, fmt.Errorf("%s: %w", one.XMLName.Local, err)
			}
			areas = append(areas, area)
		}
	}
	return areas, nil
}

// code returns the last part of an OGC URN or URL, such as "4326". Senders spell the earlier parts in many ways.
func code(urn string) string { return strings.TrimSpace(urn[strings.LastIndexAny(urn, ":/#")+1:]) }

// shapeReader parses the numbers of one shape, and keeps the first error.
type shapeReader struct {
	err        error
	dimensions int
	altitude   *float64
}

func (r *shapeReader) fail(format string, args ...any) {
	r.err = cmp.Or(r.err, fmt.Errorf(format, args...))
}

func (r *shapeReader) number(text string, limit float64) float64 {
	v, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if err != nil || math.IsNaN(v) || math.Abs(v) > limit {
		r.fail("%.32q is not a number within ±%.0f", text, limit)
		return 0
	}
	return v
}

func (r *shapeReader) length(m measure) float64 {
	v := r.number(m.Text, math.Pi*orb.EarthRadius)
	if v < 0 || !slices.Contains([]string{"", "9001", "m"}, code(m.Unit)) {
		r.fail("a length must be in metres, and not negative")
	}
	return v
}

func (r *shapeReader) angle(m measure) float64 {
	if code(m.Unit) == "9101" {
		return r.number(m.Text, 7) * 180 / math.Pi
	}
	return r.number(m.Text, 360)
}

func (r *shapeReader) points(c coordinates) (points []orb.Point) {
	split := func(text string) []string { return strings.Fields(strings.ReplaceAll(text, ",", " ")) }
	tuples := slices.Collect(slices.Chunk(split(c.List), r.dimensions))
	for _, pos := range c.Pos {
		tuples = append(tuples, split(pos))
	}
	if old := strings.Fields(c.Old); len(split(c.Old)) > 3 {
		for _, tuple := range old {
			tuples = append(tuples, split(tuple))
		}
	} else if len(old) > 0 {
		tuples = append(tuples, split(c.Old))
	}
	for _, tuple := range tuples {
		if len(tuple) != 2 && len(tuple) != 3 {
			r.fail("a position has %d numbers", len(tuple))
			break
		} else if len(tuple) == 3 && r.altitude == nil {
			r.altitude = new(r.number(tuple[2], 100_000))
		}
		points = append(points, orb.Point{r.number(tuple[1], 180), r.number(tuple[0], 90)})
	}
	return points
}

func (s shape) area() (Area, error) {
	r, kind := shapeReader{dimensions: 2}, s.XMLName.Local
	switch code(s.System) {
	case "4326", "":
	case "4979":
		r.dimensions = 3
	default:
		return Area{}, fmt.Errorf("srsName %.64q is not WGS 84", s.System)
	}
	var centre orb.Point
	var outline orb.Polygon
	var radius float64
	if kind == "Polygon" || kind == "Prism" {
		centre, outline = r.polygon(s)
	} else if points := r.points(s.coordinates); len(points) != 1 {
		r.fail("needs one pos")
	} else {
		centre, outline, radius = r.curved(s, points[0])
	}
	if r.err != nil {
		return Area{}, r.err
	} else if radius == 0 && outline != nil {
		for _, corner := range outline[0] {
			radius = max(radius, geo.DistanceHaversine(centre, corner))
		}
	}
	position := location.Position{Latitude: new(centre.Lat()), Longitude: new(math.Remainder(centre.Lon(), 360)), Altitude: r.altitude, Radius: min(radius, maxRadius)}
	if (location.Location{Position: position}).Check() != nil {
		return Area{}, errors.New("has no centre") // The polygon crosses itself.
	}
	return Area{position, outline}, nil
}

func (r *shapeReader) polygon(s shape) (centre orb.Point, outline orb.Polygon) {
	if s.XMLName.Local == "Prism" {
		s.Exterior = s.Base
	}
	for _, c := range append([]coordinates{s.Exterior}, s.Interiors...) {
		ring := orb.Ring(r.points(c))
		if len(ring) > 0 && ring[0] != ring[len(ring)-1] {
			ring = append(ring, ring[0])
		}
		if len(ring) < 4 {
			r.fail("a ring has fewer than three corners")
			return centre, nil
		}
		outline = append(outline, ring)
	}
	// Longitudes are taken relative to the first corner, so that a ring has no jump at the antimeridian.
	near, origin := outline[0].Clone(), outline[0][0].Lon()
	for i := range near {
		near[i][0] = math.Remainder(near[i].Lon()-origin, 360)
	}
	centre, _ = planar.CentroidArea(near)
	if !near.Bound().Contains(centre) {
		centre = near.Bound().Center()
	}
	return orb.Point{centre.Lon() + origin, centre.Lat()}, outline
}

// curved reads a shape that is defined around one position. A zero radius means that it must be measured from the outline.
func (r *shapeReader) curved(s shape, pos orb.Point) (centre orb.Point, outline orb.Polygon, radius float64) {
	var ring orb.Ring
	arc := func(from, through float64, distance func(bearing float64) float64) {
		for i := range curveSteps + 1 {
			bearing := from + through*float64(i)/curveSteps
			ring = append(ring, geo.PointAtBearingAndDistance(pos, bearing, distance(bearing)))
		}
	}
	fixed := func(distance float64) func(float64) float64 { return func(float64) float64 { return distance } }
	centre = pos
	switch s.XMLName.Local {
	case "Point":
		return centre, nil, 0
	case "Circle", "Sphere":
		radius = r.length(s.Radius)
		arc(0, 360, fixed(radius))
	case "Ellipse", "Ellipsoid":
		major, minor, heading := r.length(s.Major), r.length(s.Minor), r.angle(s.Heading)
		radius = max(major, minor)
		arc(heading, 360, func(bearing float64) float64 {
			sin, cos := math.Sincos((bearing - heading) * math.Pi / 180)
			return major * minor / max(math.Hypot(major*sin, minor*cos), 1e-9)
		})
	case "ArcBand": // Its pos is the antenna, so the centre is the middle of the band.
		inner, outer, start, opening := r.length(s.Inner), r.length(s.Outer), r.angle(s.Start), r.angle(s.Opening)
		centre = geo.PointAtBearingAndDistance(pos, start+opening/2, (inner+outer)/2)
		arc(start, opening, fixed(outer))
		arc(start+opening, -opening, fixed(inner))
	}
	return centre, orb.Polygon{append(ring, ring[0])}, radius
}
