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
	// servedLifetime is how long a client may cache our mappings, and so how long a change takes to reach that client.
	servedLifetime = time.Hour
	// upstreamTimeout is how long a client's request waits for the upstream LoST server.
	upstreamTimeout = 2 * time.Second
	// maxLabels limits the depth of a requested service URN.
	maxLabels = 8
)

// lostDirectory answers the LoST requests of other systems, from the data that routes this PONA's own calls.
type lostDirectory struct {
	*Router
	fallback []string
	regions  func() map[string]lost.Region
	offered  []string
}

// Handler returns a LoST server whose name is source. It answers with the fallback URIs for a location that no PSAP serves.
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
	return lost.NewServer(source, lostDirectory{r, fallback, sync.OnceValue(r.allRegions), slices.Sorted(maps.Keys(offered))})
}

// parseRequestedService reads the service URN of a LoST request. It refuses an unknown service, whereas a call for an
// unknown service is routed as sos.
func parseRequestedService(service string) (urn, prefix string, problem *lost.Error) {
	label, test := strings.CutPrefix(serviceurn.Label(strings.ToLower(cmp.Or(service, serviceurn.SOS))), testPrefix)
	urn, ok := serviceurn.Parse(label)
	if !ok || strings.Count(urn, ".") >= maxLabels {
		return "", "", &lost.Error{Kind: lost.ServiceNotImplemented, Message: "only urn:service:sos and its sub-services are known here"}
	} else if test {
		return urn, serviceurn.Prefix + testPrefix, nil
	}
	return urn, serviceurn.Prefix, nil
}

func (d lostDirectory) Find(ctx context.Context, q lost.Query) (a lost.Answer, problem *lost.Error) {
	urn, prefix, problem := parseRequestedService(q.Service)
	if problem != nil {
		return a, problem
	}
	now := d.now()
	s := d.search(now, urn, q.Place(), d.lost)
	if s.pending && len(s.matches) == 0 {
		ctx, cancel := context.WithTimeout(ctx, upstreamTimeout)
		defer cancel()
		// A failure raises an alarm, and the client gets the default mapping.
		_ = d.fetch(ctx, urn, q.Place(), q.Path)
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
			// The client must not cache a default that is given only because the upstream server has not answered.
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

func (d lostDirectory) mappingOf(now time.Time, m match) lost.Mapping {
	mapping := lost.Mapping{Name: m.name, Number: m.number, Updated: d.opened, Expires: now.Add(servedLifetime)}
	for _, uri := range m.uris {
		uri = cmp.Or(d.routes[uri], uri)
		if boundary.IsSIP(uri) {
			mapping.URIs = append(mapping.URIs, uri)
		}
	}
	if !m.expires.IsZero() && m.expires.Before(mapping.Expires) {
		mapping.Expires = m.expires
	}
	switch {
	case m.mapping != nil: // A mapping from upstream keeps its source and ID (RFC 5222 §5.1).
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

func (d lostDirectory) Services(q lost.Query) (services []string, problem *lost.Error) {
	parent, _, problem := parseRequestedService(q.Service)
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

func (d lostDirectory) serves(urn string, loc location.Location) bool {
	return loc.IsZero() || slices.ContainsFunc(d.search(d.now(), urn, loc, d.lost).matches, func(m match) bool { return m.urn == urn })
}

func (d lostDirectory) Region(key string) (lost.Region, bool) {
	region, found := d.regions()[key]
	return region, found
}
