package capxml

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
)

const (
	metresPerKilometre = 1000
	// aroundPoint is the radius given to an area that is only a point. Such a point says where an incident is, and not whom it concerns.
	aroundPoint = 10 * metresPerKilometre
)

type areaXML struct {
	Name     value   `xml:"areaDesc"`
	Polygons []value `xml:"polygon"`
	Circles  []value `xml:"circle"`
	Geocodes []struct {
		Name  value `xml:"valueName"`
		Value value `xml:"value"`
	} `xml:"geocode"`
}

// areas combines the <area> elements of an info. The result is everywhere if any of
// them has only a name, or has a shape that cannot be parsed.
func (r *reader) areas(all []areaXML) (name string, area bulletin.Area) {
	if len(all) == 0 {
		return "", bulletin.Area{Everywhere: true}
	}
	var names []string
	var parts []bulletin.Area
	for _, x := range all {
		if x.Name.text != "" {
			names = append(names, x.Name.text)
		}
		polygons, polygonsRead := shapes(r, x.Polygons, ParsePolygon)
		circles, circlesRead := shapes(r, x.Circles, ParseCircle)
		if len(polygons) == 0 && !slices.ContainsFunc(circles, func(c bulletin.Circle) bool { return c.Radius > 0 }) {
			for i := range circles {
				circles[i].Radius = aroundPoint
			}
		}
		part := bulletin.Area{Polygons: polygons, Circles: circles}
		for _, code := range x.Geocodes {
			if code.Value.text != "" {
				part.Geocodes = append(part.Geocodes, bulletin.Geocode{Name: code.Name.text, Value: code.Value.text})
			}
		}
		part.Undrawn, part.Uncoded = len(polygons)+len(circles) == 0, len(part.Geocodes) == 0
		part.Everywhere = !polygonsRead || !circlesRead || part.Undrawn && part.Uncoded
		parts = append(parts, part)
	}
	return strings.Join(slices.Compact(names), "; "), union(parts)
}

// union joins areas. If they use different geocode schemes, a location that has a code in only one
// scheme cannot be tested against them all, so geocodes no longer rule it out.
func union(parts []bulletin.Area) (all bulletin.Area) {
	var first map[string]bool
	mixed := false
	for _, part := range parts {
		if own := schemes(part); len(first) == 0 {
			first = own
		} else if len(own) > 0 && !maps.Equal(own, first) {
			mixed = true
		}
		all.Polygons = append(all.Polygons, part.Polygons...)
		all.Circles = append(all.Circles, part.Circles...)
		all.Geocodes = append(all.Geocodes, part.Geocodes...)
		all.Uncoded, all.Undrawn = all.Uncoded || part.Uncoded || mixed, all.Undrawn || part.Undrawn
		if part.Everywhere || mixed && all.Undrawn {
			return bulletin.Area{Everywhere: true}
		}
	}
	return all
}

func schemes(area bulletin.Area) map[string]bool {
	names := map[string]bool{}
	for _, code := range area.Geocodes {
		names[strings.ToUpper(code.Name)] = true
	}
	return names
}

func sameArea(a, b bulletin.Area) bool {
	return slices.EqualFunc(a.Polygons, b.Polygons, slices.Equal) && slices.Equal(a.Circles, b.Circles) && slices.Equal(a.Geocodes, b.Geocodes)
}

func shapes[T any](r *reader, values []value, parse func(string) (T, error)) (all []T, read bool) {
	for _, v := range values {
		if v.text == "" {
			continue
		}
		shape, err := parse(v.text)
		if err != nil {
			r.warn(v, err.Error()+", so the alert goes everywhere")
			return nil, false
		}
		all = append(all, shape)
	}
	return all, true
}

// words splits text at spaces, except at spaces next to a comma.
func words(text string) []string {
	return strings.Fields(strings.NewReplacer(" , ", ",", " ,", ",", ", ", ",").Replace(strings.Join(strings.Fields(text), " ")))
}

func parsePoint(text string) (bulletin.Point, error) {
	north, east, _ := strings.Cut(text, ",")
	latitude, latitudeErr := strconv.ParseFloat(north, 64)
	longitude, longitudeErr := strconv.ParseFloat(east, 64)
	onEarth := latitude >= -90 && latitude <= 90 && longitude >= -180 && longitude <= 180
	if latitudeErr != nil || longitudeErr != nil || !onEarth {
		return bulletin.Point{}, fmt.Errorf("%.40q is not latitude,longitude", text)
	}
	return bulletin.Point{Latitude: latitude, Longitude: longitude}, nil
}

// ParsePolygon parses "latitude,longitude latitude,longitude ...". It closes the ring if the last point is not the first.
func ParsePolygon(text string) (ring []bulletin.Point, err error) {
	for _, word := range words(text) {
		point, err := parsePoint(word)
		if err != nil {
			return nil, err
		}
		ring = append(ring, point)
	}
	if len(ring) > 0 && ring[0] != ring[len(ring)-1] {
		ring = append(ring, ring[0])
	}
	if len(ring) < 3 { // CAP requires four points, but the German weather service sends slivers with three.
		return nil, errors.New("the polygon is only a point")
	}
	return ring, nil
}

// ParseCircle parses "latitude,longitude kilometres".
func ParseCircle(text string) (bulletin.Circle, error) {
	const earthCircumference = 40_075
	if fields := words(text); len(fields) == 2 {
		center, err := parsePoint(fields[0])
		if radius, radiusErr := strconv.ParseFloat(fields[1], 64); radiusErr == nil && radius >= 0 && radius <= earthCircumference {
			return bulletin.Circle{Center: center, Radius: radius * metresPerKilometre}, err
		}
	}
	return bulletin.Circle{}, fmt.Errorf("%.40q is not latitude,longitude and a radius in km", text)
}
