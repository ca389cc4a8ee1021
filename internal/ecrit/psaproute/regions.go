package psaproute

import (
	"math"
	"slices"
	"time"

	"github.com/paulmach/orb"

	"github.com/emsvc/emsvc/internal/ecrit/boundary"
	"github.com/emsvc/emsvc/internal/ecrit/lost"
	"github.com/emsvc/emsvc/internal/ecrit/serviceurn"
	"github.com/emsvc/emsvc/location"
)

const (
	maxServedPoints = 20_000
	outlineSamples  = 64
)

// expressible reports whether the shape profile of RFC 5491 can hold a part.
func expressible(p *boundary.Part) bool {
	return len(p.Polygon) == 1 && p.Points() <= maxServedPoints && p.Polygon.Bound().Max.Lon() <= 180
}

// regionOf returns where a client may reuse a match. There is no such region if a better match lies inside it.
func (r *Router) regionOf(now time.Time, m match) (region lost.Region, ok bool) {
	switch {
	case m.rule != nil:
		for _, better := range r.rules {
			if better.number == m.rule.number {
				break
			} else if better.urn == m.urn && better.pattern.Overlaps(m.rule.pattern) {
				return region, false
			}
		}
		return lost.Region{Address: m.rule.Civic}, true
	case m.hit.Boundary != nil && expressible(m.hit.Part):
		better := func(h boundary.Hit) bool {
			return h.Service == m.urn && h.Part.Smaller(m.hit.Part) && (h.InForce(now) || h.InForce(now.Add(servedLife)))
		}
		return lost.Region{Polygon: m.hit.Part.Polygon}, len(r.index.Within(m.hit.Part, better)) == 0
	}
	return region, false
}

func (r *Router) allRegions() map[string]lost.Region {
	regions := map[string]lost.Region{}
	for _, rule := range r.rules {
		region := lost.Region{Address: rule.Civic}
		regions[region.Key()] = region
	}
	for _, b := range r.boundaries {
		for i := range b.Parts {
			if region := (lost.Region{Polygon: b.Parts[i].Polygon}); expressible(&b.Parts[i]) {
				regions[region.Key()] = region
			}
		}
	}
	return regions
}

// nearby serves a shape whose centre no boundary holds: by one within the shape, or else by one under its outline.
func (r *Router) nearby(now time.Time, urn string, outline orb.Polygon) []match {
	if outline == nil {
		return nil
	}
	area, lineage := boundary.NewPart(outline.Clone()), serviceurn.Lineage(urn)
	var points []orb.Point
	if within := r.index.Within(&area, func(h boundary.Hit) bool { return h.InForce(now) && slices.Contains(lineage, h.Service) }); len(within) > 0 {
		points = append(points, within[len(within)-1].Part.Inside()) // the largest
	}
	ring := area.Polygon[0]
	for i := range outlineSamples {
		edge, along := math.Modf(float64(i*(len(ring)-1)) / outlineSamples)
		a, b := ring[int(edge)], ring[int(edge)+1]
		points = append(points, orb.Point{a.Lon() + along*(b.Lon()-a.Lon()), a.Lat() + along*(b.Lat()-a.Lat())})
	}
	for _, p := range points {
		place := location.Location{Position: location.Position{Latitude: new(p.Lat()), Longitude: new(p.Lon())}}
		if matches := r.search(now, urn, place, nil).matches; len(matches) > 0 {
			return matches
		}
	}
	return nil
}
