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

// fitsShapeProfile reports whether a polygon can be sent as a shape of RFC 5491. It must have no holes, must not cross
// the 180th meridian, and must not be too large.
func fitsShapeProfile(p *boundary.Part) bool {
	return len(p.Polygon) == 1 && p.Points() <= maxServedPoints && p.Polygon.Bound().Max.Lon() <= 180
}

// regionOf returns the service boundary in which a client may reuse a match. It returns none if a better match applies
// to part of that region.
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
	case m.hit.Boundary != nil && fitsShapeProfile(m.hit.Part):
		better := func(h boundary.Hit) bool {
			return h.Service == m.urn && h.Part.Smaller(m.hit.Part) && (h.InForce(now) || h.InForce(now.Add(servedLifetime)))
		}
		return lost.Region{Polygon: m.hit.Part.Polygon}, len(r.index.Within(m.hit.Part, better)) == 0
	}
	return region, false
}

// allRegions returns every service boundary that a client can ask for, by its key.
func (r *Router) allRegions() map[string]lost.Region {
	regions := map[string]lost.Region{}
	for _, rule := range r.rules {
		region := lost.Region{Address: rule.Civic}
		regions[region.Key()] = region
	}
	for _, b := range r.boundaries {
		for i := range b.Parts {
			if region := (lost.Region{Polygon: b.Parts[i].Polygon}); fitsShapeProfile(&b.Parts[i]) {
				regions[region.Key()] = region
			}
		}
	}
	return regions
}

// nearby finds matches for a shape whose centre is in no boundary. It tries the largest boundary inside the shape, and
// then points along the shape's outline.
func (r *Router) nearby(now time.Time, urn string, outline orb.Polygon) []match {
	if outline == nil {
		return nil
	}
	area, lineage := boundary.NewPart(outline.Clone()), serviceurn.Lineage(urn)
	var points []orb.Point
	relevant := func(h boundary.Hit) bool { return h.InForce(now) && slices.Contains(lineage, h.Service) }
	if within := r.index.Within(&area, relevant); len(within) > 0 {
		largest := within[len(within)-1]
		points = append(points, largest.Part.Inside())
	}
	ring := area.Polygon[0]
	for i := range outlineSamples {
		edge, along := math.Modf(float64(i*(len(ring)-1)) / outlineSamples)
		a, b := ring[int(edge)], ring[int(edge)+1]
		points = append(points, orb.Point{a.Lon() + along*(b.Lon()-a.Lon()), a.Lat() + along*(b.Lat()-a.Lat())})
	}
	for _, p := range points {
		loc := location.Location{Position: location.Position{Latitude: new(p.Lat()), Longitude: new(p.Lon())}}
		if matches := r.search(now, urn, loc, nil).matches; len(matches) > 0 {
			return matches
		}
	}
	return nil
}
