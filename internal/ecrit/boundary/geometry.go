package boundary

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/paulmach/orb"
)

// geometry is a GeoJSON geometry. Package orb/geojson is not used, because it reads a missing coordinate as zero, and
// links a database driver.
type geometry struct {
	Type        string          `json:"type"`
	Coordinates json.RawMessage `json:"coordinates"`
	Geometries  []geometry      `json:"geometries"`
}

func (g *geometry) parts() (parts []Part, err error) {
	if g == nil {
		return nil, nil
	}
	var polygons [][][]position
	switch strings.ToLower(g.Type) {
	case "polygon":
		polygons = make([][][]position, 1)
		err = json.Unmarshal(g.Coordinates, &polygons[0])
	case "multipolygon":
		err = json.Unmarshal(g.Coordinates, &polygons)
	case "geometrycollection":
		return g.members()
	default:
		return nil, fmt.Errorf("its geometry is %.32q, not a Polygon or MultiPolygon", g.Type)
	}
	if _, isPositionError := errors.AsType[positionError](err); isPositionError {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("its coordinates are not those of a %s", g.Type)
	}
	for _, rings := range polygons {
		polygon := make(orb.Polygon, len(rings))
		for i, positions := range rings {
			polygon[i], err = ring(positions)
			if err != nil {
				return nil, err
			}
		}
		if len(polygon) > 0 {
			parts = append(parts, NewPart(polygon))
		}
	}
	return parts, nil
}

// members returns the polygons of a GeometryCollection. It skips the stray lines and points that clipping leaves.
func (g *geometry) members() (parts []Part, err error) {
	for _, member := range g.Geometries {
		if strings.HasSuffix(member.Type, "Point") || strings.HasSuffix(member.Type, "LineString") {
			continue
		}
		more, err := member.parts()
		if err != nil {
			return nil, err
		}
		parts = append(parts, more...)
	}
	return parts, nil
}

func ring(positions []position) (orb.Ring, error) {
	if n := len(positions); n > 0 && positions[0] != positions[n-1] {
		positions = append(positions, positions[0])
	}
	if len(positions) < 4 {
		return nil, errors.New("a ring has fewer than three corners")
	}
	ring := make(orb.Ring, len(positions))
	for i, p := range positions {
		ring[i] = orb.Point(p)
	}
	return ring, nil
}

type position orb.Point

// positionError has a message that is already worded for the user.
type positionError struct{ error }

func (p *position) UnmarshalJSON(text []byte) error {
	rest, ok := bytes.CutPrefix(text, []byte("["))
	rest = bytes.TrimSuffix(rest, []byte("]"))
	for i := range p {
		var number []byte
		var err error
		number, rest, _ = bytes.Cut(rest, []byte(","))
		p[i], err = strconv.ParseFloat(string(bytes.TrimSpace(number)), 64)
		if err != nil || !ok {
			return positionError{fmt.Errorf("%.60q is not a position: [longitude, latitude], as numbers", bytes.Join(bytes.Fields(text), nil))}
		}
	}
	switch x, y := math.Abs(p[0]), math.Abs(p[1]); {
	case x <= 360 && y <= 90:
		return nil
	case x <= 90 && y <= 180:
		return positionError{fmt.Errorf("[%v, %v] has a latitude beyond 90: GeoJSON puts the longitude first", p[0], p[1])}
	}
	return positionError{fmt.Errorf("[%.0f, %.0f] is not in degrees, so the file is in a projected system: convert it with %s", p[0], p[1], convertCommand)}
}

// referenceSystem is the crs member. RFC 7946 dropped it, but GIS exports still write it.
type referenceSystem struct {
	Properties struct {
		Name string      `json:"name"`
		Code json.Number `json:"code"`
	} `json:"properties"`
}

// inDegrees are WGS 84 and the systems within about two metres of it: NAD83, ETRS89, GDA and NZGD2000.
var inDegrees = []string{"", "CRS84", "CRS84H", "84", "4326", "4979", "CRS83", "4269", "4617", "6318", "4258", "4283", "7844", "4167"}

func (s referenceSystem) check() error {
	name := s.Properties.Name + s.Properties.Code.String()
	if slices.Contains(inDegrees, strings.ToUpper(strings.TrimSpace(name[strings.LastIndexAny(name, ":/")+1:]))) {
		return nil
	}
	return fmt.Errorf("its coordinates are in %.80q, a projected system or another datum, not in WGS 84 degrees: convert it with %s", name, convertCommand)
}
