package psaproute

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/paulmach/orb"

	"github.com/emsvc/emsvc/internal/ecrit/boundary"
	"github.com/emsvc/emsvc/internal/ecrit/serviceurn"
	"github.com/emsvc/emsvc/internal/places/civicmatch"
	"github.com/emsvc/emsvc/location"
)

const testPrefix = "test."

// Decision is where a call goes.
type Decision struct {
	// URIs are SIP URIs or names of routes, best first. The default route follows them.
	URIs []string `json:"uris"`
	// Service is the URN that the first URI serves, if there is a URI. For a test call it is a test URN.
	Service string   `json:"service,omitempty"`
	Name    string   `json:"name,omitempty"`
	Why     []string `json:"why"`
	// Pending means that there are no URIs, and that LoST has not answered yet. Only then can [Router.Fetch] help a call.
	Pending bool `json:"-"`
}

// match is a PSAP that serves a location. Its rule, hit or mapping is the source of the match.
type match struct {
	urn, name, number string
	uris              []string
	expires           time.Time
	// warning is set for a default or a substitute from LoST. Such a match ranks below an exact match for a parent service.
	warning string
	rule    *rule
	hit     boundary.Hit
	mapping *mapping
}

// search collects the matches for one location, best first, and the explanation that operators see.
type search struct {
	now     time.Time
	loc     location.Location
	address civicmatch.Pattern
	hits    []boundary.Hit
	matches []match
	why     []string
	pending bool
}

func (s *search) explain(urn, format string, args ...any) {
	s.why = append(s.why, serviceurn.Label(urn)+": "+fmt.Sprintf(format, args...))
}

func (s *search) add(m match, source string) {
	s.matches = append(s.matches, m)
	s.explain(m.urn, "%s gives %s", source, strings.Join(m.uris, ", "))
}

func pointOf(p location.Position) orb.Point { return orb.Point{*p.Longitude, *p.Latitude} }

// parseCallerService returns the URN to route a call on. A test call is routed like the real call, and an unknown
// service is routed as sos.
func parseCallerService(service string) (urn string, test bool) {
	label, test := strings.CutPrefix(serviceurn.Label(strings.ToLower(strings.TrimSpace(service))), testPrefix)
	urn, _ = parseConfiguredService(label)
	return cmp.Or(urn, serviceurn.SOS), test
}

// Route chooses the PSAP from the data in memory, and never waits for a server. A LoST mapping that is not cached is
// fetched in the background, for the next call.
func (r *Router) Route(now time.Time, service string, loc location.Location) Decision {
	urn, test := parseCallerService(service)
	s := r.search(now, urn, loc, r.lost)
	if len(s.matches) == 0 {
		return Decision{Why: append(s.why, "nothing serves this location, so the call takes the default route"), Pending: s.pending}
	}
	d := Decision{Service: s.matches[0].urn, Name: s.matches[0].name, Why: s.why}
	if test {
		d.Service = serviceurn.Prefix + testPrefix + serviceurn.Label(d.Service)
	}
	for _, m := range s.matches {
		for _, uri := range m.uris {
			if !slices.Contains(d.URIs, uri) {
				d.URIs = append(d.URIs, uri)
			}
		}
	}
	return d
}

// search finds the matches for a service and for its parents. It also uses the LoST cache, unless remote is nil.
func (r *Router) search(now time.Time, urn string, loc location.Location, remote *fetcher) *search {
	s := &search{now: now, loc: loc, address: civicmatch.PatternOf(loc.Civic)}
	if loc.Known() {
		s.hits = r.index.At(pointOf(loc.Position))
	} else if len(r.boundaries) > 0 {
		s.why = append(s.why, "the location has no latitude and longitude, so boundaries cannot be used")
	}
	for _, urn := range serviceurn.Lineage(urn) {
		before := len(s.matches)
		if service := r.services[urn]; len(service.URIs) > 0 {
			s.add(match{urn: urn, name: service.DisplayName, uris: service.URIs}, "the site's own service")
		}
		s.byRule(urn, r.rules)
		s.byBoundary(urn)
		if remote != nil {
			s.byLoST(urn, remote)
		}
		if len(s.matches) == before && urn != serviceurn.SOS {
			s.explain(urn, "nothing serves it here, so its parent service is tried")
		}
	}
	var exact, substitutes []match
	for _, m := range s.matches {
		if m.warning != "" {
			substitutes = append(substitutes, m)
		} else {
			exact = append(exact, m)
		}
	}
	s.matches = slices.Concat(exact, substitutes)
	return s
}

func (s *search) byRule(urn string, rules []rule) {
	for i := range rules {
		if r := &rules[i]; r.urn == urn && r.pattern.Matches(s.address) {
			s.add(match{urn: urn, name: r.DisplayName, uris: r.URIs, rule: r}, fmt.Sprintf("rule %d (%s)", r.number, location.Location{Civic: r.Civic}))
		}
	}
}

func (s *search) byBoundary(urn string) {
	for _, h := range s.hits {
		switch {
		case h.Service != urn:
		case h.InForce(s.now):
			s.add(match{urn: urn, name: h.Name, number: h.Number, uris: []string{h.URI}, expires: h.Expire, hit: h}, "boundary "+h.String())
		case s.now.Before(h.Effective):
			s.explain(urn, "boundary %s is not in force until %s", h, h.Effective.Format(time.RFC3339))
		default:
			s.explain(urn, "boundary %s expired at %s", h, h.Expire.Format(time.RFC3339))
		}
	}
}

func (s *search) byLoST(urn string, remote *fetcher) {
	for _, key := range locationKeysOf(s.loc) {
		a, m := remote.lookUp(s.now, query{urn, key})
		if m == nil && a.Refusal == "" {
			s.pending = true
			s.explain(urn, "LoST has not yet answered for %s", key)
			continue
		} else if m == nil {
			s.explain(urn, "LoST has no mapping for %s: %s", key, a.Refusal)
			continue
		}
		source := fmt.Sprintf("LoST's mapping %q from %s for %s", m.Name, m.Source, key)
		if a.Warning != "" {
			source += " (" + a.Warning + ")"
		}
		if a.expired(s.now) && !a.NoCache {
			source += ", which expired at " + a.Expires.UTC().Format(time.RFC3339) + ","
		}
		s.matches = append(s.matches, match{urn: m.Service, name: m.Name, number: m.Number, uris: m.URIs, expires: a.Expires, warning: a.Warning, mapping: m})
		s.explain(urn, "%s gives %s", source, strings.Join(m.URIs, ", "))
		if a.Warning == "" {
			return
		}
	}
}
