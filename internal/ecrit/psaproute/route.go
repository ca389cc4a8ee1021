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
	// Service is the URN that the first of them serves, if any. That of a test call stays a test.
	Service string   `json:"service,omitempty"`
	Name    string   `json:"name,omitempty"`
	Why     []string `json:"why"`
	// Pending means that there are no URIs, and LoST has yet to answer: only then can [Router.Fetch] help a call.
	Pending bool `json:"-"`
}

// match is somebody who serves a place. Its rule, hit or mapping says why.
type match struct {
	urn, name, number string
	uris              []string
	expires           time.Time
	// warning marks a stand-in from LoST, which ranks below a broader service that is sure.
	warning string
	rule    *rule
	hit     boundary.Hit
	mapping *mapping
}

// search is the matches for one place, best first.
type search struct {
	now     time.Time
	place   location.Location
	address civicmatch.Pattern
	hits    []boundary.Hit
	matches []match
	why     []string
	pending bool
}

func (s *search) say(urn, format string, args ...any) {
	s.why = append(s.why, serviceurn.Label(urn)+": "+fmt.Sprintf(format, args...))
}

func (s *search) add(m match, source string) {
	s.matches = append(s.matches, m)
	s.say(m.urn, "%s gives %s", source, strings.Join(m.uris, ", "))
}

func pointOf(p location.Position) orb.Point { return orb.Point{*p.Longitude, *p.Latitude} }

// asked reads a caller's service. A test goes where the real call would, and what is unknown is sos.
func asked(service string) (urn string, test bool) {
	label, test := strings.CutPrefix(serviceurn.Label(strings.ToLower(strings.TrimSpace(service))), testPrefix)
	urn, _ = configured(label)
	return cmp.Or(urn, serviceurn.SOS), test
}

// Route chooses from what is in memory, and never waits. What LoST has not been asked is fetched for the next call.
func (r *Router) Route(now time.Time, service string, place location.Location) Decision {
	urn, test := asked(service)
	s := r.search(now, urn, place, r.lost)
	if len(s.matches) == 0 {
		return Decision{Why: append(s.why, "nothing serves this place, so the call takes the default route"), Pending: s.pending}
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

// search consults remote too, unless it is nil.
func (r *Router) search(now time.Time, urn string, place location.Location, remote *fetcher) *search {
	s := &search{now: now, place: place, address: civicmatch.PatternOf(place.Civic)}
	if place.Known() {
		s.hits = r.index.At(pointOf(place.Position))
	} else if len(r.boundaries) > 0 {
		s.why = append(s.why, "the place has no latitude and longitude, so boundaries cannot be used")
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
			s.say(urn, "nothing serves it here, so its parent is tried")
		}
	}
	var sure, standIns []match
	for _, m := range s.matches {
		if m.warning != "" {
			standIns = append(standIns, m)
		} else {
			sure = append(sure, m)
		}
	}
	s.matches = slices.Concat(sure, standIns)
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
			s.say(urn, "boundary %s is not in force until %s", h, h.Effective.Format(time.RFC3339))
		default:
			s.say(urn, "boundary %s expired at %s", h, h.Expire.Format(time.RFC3339))
		}
	}
}

func (s *search) byLoST(urn string, remote *fetcher) {
	for _, spot := range spotsOf(s.place) {
		a, m := remote.recall(s.now, question{urn, spot})
		if m == nil && a.Refusal == "" {
			s.pending = true
			s.say(urn, "LoST has not yet answered for %s", spot)
			continue
		} else if m == nil {
			s.say(urn, "LoST has no mapping for %s: %s", spot, a.Refusal)
			continue
		}
		source := fmt.Sprintf("LoST's mapping %q from %s for %s", m.Name, m.Source, spot)
		if a.Warning != "" {
			source += " (" + a.Warning + ")"
		}
		if a.expired(s.now) && !a.NoCache {
			source += ", which expired at " + a.Expires.UTC().Format(time.RFC3339) + ","
		}
		s.matches = append(s.matches, match{urn: m.Service, name: m.Name, number: m.Number, uris: m.URIs, expires: a.Expires, warning: a.Warning, mapping: m})
		if s.say(urn, "%s gives %s", source, strings.Join(m.URIs, ", ")); a.Warning == "" {
			return
		}
	}
}
