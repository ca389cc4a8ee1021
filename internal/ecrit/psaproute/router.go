// Package psaproute chooses the PSAP for a service at a place: from the site's own
// services, civic rules, boundaries, and mappings fetched ahead from LoST.
package psaproute

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/ecrit/boundary"
)

// Options are what a router needs from the rest of the PONA.
type Options struct {
	// StateDir keeps LoST's mappings. Without one they last as long as the process.
	StateDir string
	DNS      []netip.AddrPort
	Log      *slog.Logger
	// Routes has the SIP URI of each [route.NAME], since a LoST answer cannot give a name.
	Routes map[string]string
}

// Router is safe for concurrent use.
type Router struct {
	rules      []rule
	services   map[string]Service // by URN
	boundaries []*boundary.Boundary
	index      *boundary.Index
	files      []stamp
	warnings   []string
	routes     map[string]string
	opened     time.Time
	now        func() time.Time
	lost       *fetcher // nil without a LoST server
}

type stamp struct {
	path     string
	modified int64
}

func stampOf(path string) stamp {
	if info, err := os.Stat(path); err == nil {
		return stamp{path, info.ModTime().UnixNano()}
	}
	return stamp{path: path}
}

// Open reads the boundaries and the cache of a checked configuration. It takes no lock, and sends nothing.
//
// The error names the files that could not be read. The router is usable even then: it routes without
// those files, and has an alarm for each of them.
func Open(c Config, o Options) (*Router, error) { return openAt(c, o, time.Now) }

func openAt(c Config, o Options, clock func() time.Time) (*Router, error) {
	var set boundary.Set
	var unreadable []error
	for _, path := range c.Boundaries {
		if err := set.ReadFile(path); err != nil {
			err = config.Mistake(fmt.Errorf("routing.boundaries: %w", err))
			unreadable = append(unreadable, err)
			set.Warnings = append(set.Warnings, "calls are routed without a boundary file: "+err.Error())
		}
	}
	r := &Router{
		rules: compile(c.Rules), services: map[string]Service{}, routes: o.Routes, opened: clock(), now: clock,
		boundaries: set.Boundaries, index: boundary.NewIndex(set.Boundaries), warnings: set.Warnings,
	}
	for name, service := range c.Services {
		urn, _ := configured(name)
		r.services[urn] = service
	}
	for _, path := range c.Boundaries {
		r.files = append(r.files, stampOf(path))
	}
	if r.files != nil && len(r.boundaries) == 0 && unreadable == nil {
		r.warnings = append(r.warnings, "the files of routing.boundaries hold no boundary")
	}
	if len(c.LoST) > 0 || c.LoSTDomain != "" {
		roots, err := readRoots(c.LoSTCA)
		if err != nil {
			unreadable = append(unreadable, err)
			r.warnings = append(r.warnings, "LoST servers are not reached over TLS: "+err.Error())
		}
		r.lost = newFetcher(c, o, roots, clock())
	}
	return r, errors.Join(unreadable...)
}

// Configured reports whether the place can make a difference to the route.
func (r *Router) Configured() bool { return len(r.files) > 0 || len(r.rules) > 0 || r.lost != nil }

// SiteService returns the site's own service that has this number or label.
func (r *Router) SiteService(dialled string) (urn string, ok bool) {
	named, _ := configured(dialled)
	for urn, service := range r.services {
		if urn == named || slices.Contains(service.Numbers, dialled) {
			return urn, true
		}
	}
	return "", false
}

// Alarms are what lowers the quality of routing now.
func (r *Router) Alarms() []string {
	alarms, now := slices.Clone(r.warnings), r.now()
	if lapsed := r.lapsed(now); len(lapsed) == 1 {
		alarms = append(alarms, fmt.Sprintf("boundary %s has expired, and none replaces it", lapsed[0]))
	} else if len(lapsed) > 1 {
		alarms = append(alarms, fmt.Sprintf("boundary %s and %d more have expired, and none replaces them", lapsed[0], len(lapsed)-1))
	}
	for _, read := range r.files {
		if stampOf(read.path) != read {
			alarms = append(alarms, read.path+" has changed since it was read: send the PONA SIGHUP")
		}
	}
	if r.lost != nil {
		alarms = append(alarms, r.lost.alarms(now)...)
	}
	return alarms
}

func (r *Router) lapsed(now time.Time) (lapsed []*boundary.Boundary) {
	for _, b := range r.boundaries {
		replaces := func(h boundary.Hit) bool { return h.Service == b.Service && h.InForce(now) }
		if !b.Expire.IsZero() && !now.Before(b.Expire) && !slices.ContainsFunc(r.index.At(b.Parts[0].Inside()), replaces) {
			lapsed = append(lapsed, b)
		}
	}
	return lapsed
}
