package psaproute

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/ecrit/boundary"
	"github.com/emsvc/emsvc/internal/ecrit/lost"
	"github.com/emsvc/emsvc/internal/ecrit/serviceurn"
	"github.com/emsvc/emsvc/location"
)

const (
	// servedLife is how long a client may keep our mappings, and so how long an edit takes to reach it.
	servedLife = time.Hour
	// upstreamPatience is how long a client waits for our own LoST server.
	upstreamPatience = 2 * time.Second
	maxLabels        = 8
)

// directory answers other systems from what routes our own calls.
type directory struct {
	*Router
	fallback []string
	regions  func() map[string]lost.Region
	offered  []string
}

// Handler is a LoST server called source. It gives fallback where nothing serves a place.
func (r *Router) Handler(source string, fallback []string) http.Handler {
	offered := map[string]bool{}
	for urn := range r.services {
		offered[urn] = true
	}
	for _, rule := range r.rules {
		offered[rule.urn] = true
	}
	for _, b := range r.boundaries {
		offered[b.Service] = true
	}
	if r.lost != nil {
		for _, urn := range r.lost.services {
			offered[urn] = true
		}
	}
	return lost.NewServer(source, directory{r, fallback, sync.OnceValue(r.allRegions), slices.Sorted(maps.Keys(offered))})
}

// served reads a request's service. Unlike a caller's, it may be refused.
func served(service string) (urn, prefix string, problem *lost.Error) {
	label, test := strings.CutPrefix(serviceurn.Label(strings.ToLower(cmp.Or(service, serviceurn.SOS))), testPrefix)
	urn, ok := serviceurn.Parse(label)
	if !ok || strings.Count(urn, ".") >= maxLabels {
		return "", "", &lost.Error{Kind: lost.ServiceNotImplemented, Message: "only urn:service:sos and its sub-services are known here"}
	} else if test {
		return urn, serviceurn.Prefix + testPrefix, nil
	}
	return urn, serviceurn.Prefix, nil
}

func (d directory) Find(ctx context.Context, q lost.Query) (a lost.Answer, problem *lost.Error) {
	urn, prefix, problem := served(q.Service)
	if problem != nil {
		return a, problem
	}
	now := d.now()
	s := d.search(now, urn, q.Place(), d.lost)
	if s.pending && len(s.matches) == 0 {
		ctx, cancel := context.WithTimeout(ctx, upstreamPatience)
		defer cancel()
		_ = d.fetch(ctx, urn, q.Place(), q.Path) // it raises an alarm, and the default stands in
		s = d.search(now, urn, q.Place(), d.lost)
	}
	if len(s.matches) == 0 {
		s.matches = d.nearby(now, urn, q.Area.Outline)
	}
	for _, m := range append(s.matches, match{urn: serviceurn.SOS, uris: d.fallback, warning: lost.DefaultMappingReturned}) {
		mapping := d.mappingOf(now, m)
		if len(mapping.URIs) == 0 {
			continue
		}
		if m.warning == lost.DefaultMappingReturned {
			a.Warnings = append(a.Warnings, m.warning)
			// Our own server's silence is not worth remembering.
			mapping.NoCache = s.pending
		}
		if m.urn != urn {
			a.Warnings = append(a.Warnings, lost.ServiceSubstitution)
		} else if region, ok := d.regionOf(now, m); ok {
			mapping.Regions = []lost.Region{region}
		}
		mapping.Service = prefix + serviceurn.Label(m.urn)
		a.Mappings, a.Invalid = []lost.Mapping{mapping}, d.Invalid(q.Place())
		return a, nil
	}
	return a, &lost.Error{Kind: lost.NotFound, Message: "no PSAP is known for this location"}
}

func (d directory) mappingOf(now time.Time, m match) lost.Mapping {
	mapping := lost.Mapping{Name: m.name, Number: m.number, Updated: d.opened, Expires: now.Add(servedLife)}
	for _, uri := range m.uris {
		if uri = cmp.Or(d.routes[uri], uri); boundary.IsSIP(uri) {
			mapping.URIs = append(mapping.URIs, uri)
		}
	}
	if !m.expires.IsZero() && m.expires.Before(mapping.Expires) {
		mapping.Expires = m.expires
	}
	switch {
	case m.mapping != nil: // it keeps its identity (RFC 5222 §5.1)
		mapping.Source, mapping.SourceID, mapping.Updated = m.mapping.Source, m.mapping.SourceID, m.mapping.Updated
	case m.hit.Boundary != nil:
		mapping.SourceID = fmt.Sprintf("boundary-%d", slices.Index(d.boundaries, m.hit.Boundary)+1)
	case m.rule != nil:
		mapping.SourceID = fmt.Sprintf("rule-%d", m.rule.number)
	default:
		mapping.SourceID = serviceurn.Label(m.urn)
	}
	return mapping
}

func (d directory) Services(q lost.Query) (services []string, problem *lost.Error) {
	parent, _, problem := served(q.Service)
	if problem != nil {
		return nil, problem
	} else if q.Service == "" {
		return []string{serviceurn.SOS}, nil
	}
	for _, urn := range d.offered {
		lineage := serviceurn.Lineage(urn)
		if i := slices.Index(lineage, parent); i > 0 && !slices.Contains(services, lineage[i-1]) && d.serves(urn, q.Place()) {
			services = append(services, lineage[i-1])
		}
	}
	return services, nil
}

func (d directory) serves(urn string, place location.Location) bool {
	return place.IsZero() || slices.ContainsFunc(d.search(d.now(), urn, place, d.lost).matches, func(m match) bool { return m.urn == urn })
}

func (d directory) Region(key string) (lost.Region, bool) {
	region, found := d.regions()[key]
	return region, found
}
