// Package psaproute chooses the public safety answering point (PSAP) for a service at a location.
//
// A [Router] tries the site's own services, rules on the civic address, boundary polygons from files, and
// mappings from Location-to-Service Translation servers (LoST, RFC 5222), in that order. It prefetches and
// caches the LoST mappings, so that a call rarely waits for a server. It can also act as a LoST server.
//
// # Concurrency
//
// Only the LoST cache and the back-off change after [Open], and fetcher.mu guards them. Calls take that lock, so
// it is always released by defer, and is never held during network or disk I/O. No other lock is taken under it.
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
	// StateDir is where LoST mappings are saved. Without it they last as long as the process.
	StateDir string
	DNS      []netip.AddrPort
	Log      *slog.Logger
	// Routes has the SIP URI of each [route.NAME], since a LoST answer cannot give a name.
	Routes map[string]string
}

// Router chooses PSAPs for one configuration. It is safe for concurrent use.
type Router struct {
	rules      []rule
	services   map[string]Service // The key is the URN.
	boundaries []*boundary.Boundary
	index      *boundary.Index
	files      []fileStamp
	warnings   []string
	routes     map[string]string
	opened     time.Time
	now        func() time.Time
	lost       *fetcher // It is nil if no LoST server is configured.
}

// fileStamp shows whether a boundary file has changed since it was read.
type fileStamp struct {
	path     string
	modified int64
}

func fileStampOf(path string) fileStamp {
	if info, err := os.Stat(path); err == nil {
		return fileStamp{path, info.ModTime().UnixNano()}
	}
	return fileStamp{path: path}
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
			set.Warnings = append(set.Warnings, "calls are routed without a boundary file: "+err.Error()+"; fix the file, and send the PONA SIGHUP")
		}
	}
	r := &Router{
		rules: compileRules(c.Rules), services: map[string]Service{}, routes: o.Routes, opened: clock(), now: clock,
		boundaries: set.Boundaries, index: boundary.NewIndex(set.Boundaries), warnings: set.Warnings,
	}
	for name, service := range c.Services {
		urn, _ := parseConfiguredService(name)
		r.services[urn] = service
	}
	for _, path := range c.Boundaries {
		r.files = append(r.files, fileStampOf(path))
	}
	if r.files != nil && len(r.boundaries) == 0 && unreadable == nil {
		r.warnings = append(r.warnings, "the files of routing.boundaries hold no boundary: check that they are GeoJSON with PSAP polygons")
	}
	if len(c.LoST) > 0 || c.LoSTDomain != "" {
		roots, err := readRoots(c.LoSTCA)
		if err != nil {
			unreadable = append(unreadable, err)
			r.warnings = append(r.warnings, "LoST servers are not reached over TLS: "+err.Error()+"; fix the file, and send the PONA SIGHUP")
		}
		r.lost = newFetcher(c, o, roots, clock())
	}
	return r, errors.Join(unreadable...)
}

// Configured reports whether the caller's location can make a difference to the route.
func (r *Router) Configured() bool { return len(r.files) > 0 || len(r.rules) > 0 || r.lost != nil }

// SiteService returns the site's own service that has this number or label.
func (r *Router) SiteService(dialled string) (urn string, ok bool) {
	named, _ := parseConfiguredService(dialled)
	for urn, service := range r.services {
		if urn == named || slices.Contains(service.Numbers, dialled) {
			return urn, true
		}
	}
	return "", false
}

// Alarms returns the current problems that make routing less exact.
func (r *Router) Alarms() []string {
	alarms, now := slices.Clone(r.warnings), r.now()
	if unreplaced := r.unreplaced(now); len(unreplaced) == 1 {
		alarms = append(alarms, fmt.Sprintf("boundary %s has expired, and none replaces it: update the files of routing.boundaries", unreplaced[0]))
	} else if len(unreplaced) > 1 {
		alarms = append(alarms, fmt.Sprintf("boundary %s and %d more have expired, and none replaces them: update the files of routing.boundaries", unreplaced[0], len(unreplaced)-1))
	}
	for _, read := range r.files {
		if fileStampOf(read.path) != read {
			alarms = append(alarms, read.path+" has changed since it was read: send the PONA SIGHUP")
		}
	}
	if r.lost != nil {
		alarms = append(alarms, r.lost.alarms(now)...)
	}
	return alarms
}

// unreplaced returns the boundaries that have expired, and that no boundary in force replaces.
func (r *Router) unreplaced(now time.Time) (unreplaced []*boundary.Boundary) {
	for _, b := range r.boundaries {
		replaces := func(h boundary.Hit) bool { return h.Service == b.Service && h.InForce(now) }
		if !b.Expire.IsZero() && !now.Before(b.Expire) && !slices.ContainsFunc(r.index.At(b.Parts[0].Inside()), replaces) {
			unreplaced = append(unreplaced, b)
		}
	}
	return unreplaced
}

// Boundaries returns all boundaries that were read, including those not in force. The caller must not change them.
func (r *Router) Boundaries() []*boundary.Boundary { return r.boundaries }
