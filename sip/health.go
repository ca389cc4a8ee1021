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
	// silentFor is how long a route or target that timed out is tried last. One that rejects a call costs the caller no
	// time, and so keeps its position.
	silentFor = time.Minute
	// maxRemembered limits the tables of silent routes and targets, which redirections can add to.
	maxRemembered = 4096
)

// RouteStatus is the state of a route that [Agent.Watch] monitors.
type RouteStatus struct {
	URI string `json:"uri"`
	// Via is the target that last answered, such as "tls:192.0.2.1:5061".
	Via string `json:"via,omitempty"`
	// Problem is why the last probe failed, or empty.
	Problem string `json:"problem,omitempty"`
	// Registration is [Registering], [Registered], or the reason why registration failed. It is empty for a route that
	// does not register.
	Registration string `json:"registration,omitempty"`
}

// The values of [RouteStatus.Registration] that are not errors.
const (
	Registering = "registering"
	Registered  = "registered"
)

// watched is a route that [Agent.Watch] monitors. health.mu guards status and targets.
type watched struct {
	Route
	status RouteStatus
	// answers says that the route has answered OPTIONS before. Some peers never do, so their silence means nothing.
	// Only the route's probe uses it.
	answers bool
	targets []sipnet.Target
}

// health records what calls and probes have found out about routes and targets.
type health struct {
	mu      sync.Mutex
	watched []*watched
	routes  map[string]time.Time // when last silent
	targets map[sipnet.Target]time.Time
}

func isSilence(err error) bool {
	return errors.Is(err, errSilent) || errors.Is(err, context.DeadlineExceeded)
}

// recordSilence stores the time if err is a timeout, and otherwise clears the key. It also removes expired entries.
func recordSilence[K comparable](silent *map[K]time.Time, key K, err error) {
	if *silent == nil || len(*silent) >= maxRemembered {
		*silent = map[K]time.Time{}
	}
	maps.DeleteFunc(*silent, func(k K, at time.Time) bool { return k == key || time.Since(at) > silentFor })
	if isSilence(err) {
		(*silent)[key] = time.Now()
	}
}

func (h *health) recordRoute(route Route, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	recordSilence(&h.routes, route.String(), err)
}

func (h *health) recordTarget(t sipnet.Target, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	recordSilence(&h.targets, t, err)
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

// mediaSources returns the MediaFrom prefixes of all watched routes, because a callback may arrive through any of them.
func (h *health) mediaSources() (sources []netip.Prefix) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, w := range h.watched {
		sources = append(sources, w.MediaFrom...)
	}
	return sources
}

// routeAt returns the watched route that resolves to a peer's address, or the zero route. The peer may challenge for
// that route's password.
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

// Routes returns the status of the watched routes.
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
