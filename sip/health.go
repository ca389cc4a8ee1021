package sip

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

const (
	// silentFor is how long a route or a target that cost a caller time goes to the end of the line.
	// One that refuses costs nothing, and so keeps its place.
	silentFor = time.Minute
	// maxRemembered bounds what redirections can add.
	maxRemembered = 4096
)

// RouteStatus is what is known of a watched route.
type RouteStatus struct {
	URI string `json:"uri"`
	// Via is the target that last answered, such as "tls:192.0.2.1:5061".
	Via string `json:"via,omitempty"`
	// Problem is why it could not be reached when last probed, if so.
	Problem string `json:"problem,omitempty"`
	// Registration is "registered", or why not. It is empty for a route that does not register.
	Registration string `json:"registration,omitempty"`
}

// The values of [RouteStatus.Registration] that are no problem.
const (
	Registering = "registering"
	Registered  = "registered"
)

type watched struct {
	Route
	status RouteStatus
	// answers says that it has answered OPTIONS before. Silence from one that never has means nothing.
	answers bool
	targets []sipnet.Target
}

// health is what calls and probes have found out.
type health struct {
	mu      sync.Mutex
	watched []*watched
	routes  map[string]time.Time // when last silent
	targets map[sipnet.Target]time.Time
}

func isSilence(err error) bool {
	return errors.Is(err, errSilent) || errors.Is(err, context.DeadlineExceeded)
}

func note[K comparable](silent *map[K]time.Time, key K, err error) {
	if *silent == nil || len(*silent) >= maxRemembered {
		*silent = map[K]time.Time{}
	}
	maps.DeleteFunc(*silent, func(k K, at time.Time) bool { return k == key || time.Since(at) > silentFor })
	if isSilence(err) {
		(*silent)[key] = time.Now()
	}
}

func (h *health) noteCall(route Route, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	note(&h.routes, route.String(), err)
}

func (h *health) noteTarget(t sipnet.Target, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	note(&h.targets, t, err)
}

func (h *health) routeIsSilent(route Route) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return time.Since(h.routes[route.String()]) < silentFor
}

func (h *health) targetIsSilent(t sipnet.Target) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return time.Since(h.targets[t]) < silentFor
}

func (h *health) update(f func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f()
}

// Trouble says what is wrong with a route, or returns "".
func (s RouteStatus) Trouble() string {
	switch {
	case s.Problem != "":
		return "does not answer: " + s.Problem
	case s.Registration != "" && s.Registration != Registered && s.Registration != Registering:
		return "is not registered: " + s.Registration
	}
	return ""
}

func (h *health) problem(route Route) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	if at := slices.IndexFunc(h.watched, func(w *watched) bool { return w.status.URI == route.String() }); at >= 0 {
		return h.watched[at].status.Trouble()
	}
	return ""
}

// mediaSources are those of every route, for a callback may come through any.
func (h *health) mediaSources() (sources []netip.Prefix) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, w := range h.watched {
		sources = append(sources, w.MediaFrom...)
	}
	return sources
}

// routeAt returns the route that a peer is a server of, whose password it may ask for, or the zero route.
func (h *health) routeAt(peer netip.Addr) Route {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, w := range h.watched {
		if slices.ContainsFunc(w.targets, func(t sipnet.Target) bool { return t.Address.Addr() == peer }) {
			return w.Route
		}
	}
	return Route{}
}

// Routes returns the status of those that are watched.
func (a *Agent) Routes() []RouteStatus {
	a.health.mu.Lock()
	defer a.health.mu.Unlock()
	all := []RouteStatus{}
	for _, w := range a.health.watched {
		all = append(all, w.status)
	}
	return all
}

func oneLine(err error) string { return strings.ReplaceAll(err.Error(), "\n", "; ") }
