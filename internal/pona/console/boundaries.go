package console

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/paulmach/orb"

	"github.com/emsvc/emsvc/internal/ecrit/boundary"
)

// maxPoints limits the points on the map. Further boundaries are omitted and not simplified,
// because a simplified boundary could show a node on the wrong side.
const maxPoints = 200_000

type boundaryList struct {
	Boundaries []outline `json:"boundaries"`
	Omitted    int       `json:"omitted"`
}

type outline struct {
	Name     string           `json:"name,omitempty"`
	Service  string           `json:"service"`
	URI      string           `json:"uri"`
	Polygons orb.MultiPolygon `json:"polygons"`
}

func (c *Console) listBoundaries() boundaryList {
	var site orb.MultiPoint
	for _, n := range c.nodes.get(context.Background(), slowTimeout).value.Nodes {
		if p := n.Place; p.Latitude != nil && p.Longitude != nil {
			site = append(site, orb.Point{*p.Longitude, *p.Latitude})
		}
	}
	return nearestBoundaries(c.site.Boundaries(), site.Bound(), time.Now())
}

// nearestBoundaries returns the boundaries in force, nearest to the site first, until they have maxPoints points.
func nearestBoundaries(all []*boundary.Boundary, site orb.Bound, now time.Time) boundaryList {
	type candidate struct {
		outline
		gap    float64 // the distance in degrees, which is accurate enough for sorting
		points int
	}
	var candidates []candidate
	for _, b := range all {
		if !b.InForce(now) {
			continue
		}
		c := candidate{outline: outline{Name: b.Name, Service: b.Service, URI: b.URI}}
		for _, part := range b.Parts {
			c.Polygons = append(c.Polygons, part.Polygon)
			c.points += part.Points()
		}
		box := c.Polygons.Bound()
		c.gap = math.Hypot(max(0, box.Left()-site.Right(), site.Left()-box.Right()), max(0, box.Bottom()-site.Top(), site.Bottom()-box.Top()))
		candidates = append(candidates, c)
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Compare(a.gap, b.gap) })
	list, points := boundaryList{Boundaries: []outline{}}, 0
	for _, c := range candidates {
		if points >= maxPoints {
			list.Omitted++
		} else {
			list.Boundaries = append(list.Boundaries, c.outline)
			points += c.points
		}
	}
	return list
}
