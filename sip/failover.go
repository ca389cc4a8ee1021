package sip

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

const (
	// failoverTimeout is how long a route may be silent while another remains. The next route gets the call within two
	// seconds.
	failoverTimeout = 1800 * time.Millisecond
	// Each round of the routes doubles the timeout, because the network may only be slow. It also doubles roundPause,
	// the wait before the next round. Both stop growing after maxDoublings.
	maxDoublings = 3
	roundPause   = 500 * time.Millisecond
)

// failover delivers one INVITE or MESSAGE to a PSAP. It tries each route, and each target of a route, until one
// accepts.
type failover struct {
	Emergency
	agent    *Agent
	observer Observer
	id       string // the same on every route
	started  time.Time
	again    bool // true once every route has failed

	call  *Call // call and media are set for an INVITE
	media Media
	// A MESSAGE has either content or an alert.
	content []part
	alert   *Alert
	// A transfer has the Refer-To URI, and the headers that the REFER asks for.
	referTo  *sipmsg.Uri
	referral []sipmsg.Header
}

func (a *Agent) newFailover(e Emergency, observer Observer) (*failover, error) {
	e, err := e.checked()
	return &failover{Emergency: e, agent: a, observer: observer, id: newTag(), started: time.Now()}, err
}

// deliver tries the routes in rounds until one accepts the request or ctx ends. A test call gets one round.
func (f *failover) deliver(ctx context.Context, routes []Route) error {
	for round := 0; ; round++ {
		doublings := min(round, maxDoublings)
		err := f.tryRoutes(ctx, routes, failoverTimeout<<doublings)
		if err == nil || ctx.Err() != nil || f.IsTest() || len(routes) == 0 {
			return err
		}
		f.agent.config.Trouble(AllRoutesFailed, "a caller has had to wait, because no route answered: check the routes to the PSAP")
		f.observer.Progress(Retrying)
		f.again = true
		select {
		case <-time.After(roundPause << doublings):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// routeTimeouts limits the time spent on one route.
type routeTimeouts struct {
	timeout time.Duration
	// deadline is when to fail over to the next route. It is zero for the last route.
	deadline time.Time
	alone    bool // there is no other route at all
}

func (f *failover) tryRoutes(ctx context.Context, routes []Route, timeout time.Duration) error {
	failures := []error{errors.New("no PSAP took the call")}
	routes = silentLast(routes, f.agent.health.routeIsSilent)
	for i, route := range routes {
		p := routeTimeouts{timeout: timeout, alone: len(routes) == 1}
		if i < len(routes)-1 {
			p.deadline = time.Now().Add(timeout)
		}
		err := f.tryObservedRoute(ctx, route, p)
		if ctx.Err() != nil && err != nil {
			return ctx.Err()
		}
		f.agent.health.recordRoute(route, err)
		if err == nil {
			return nil
		}
		f.agent.config.Log.Info("route failed", "call", f.Incident, "route", route.String(), "error", oneLine(err))
		f.agent.config.Trouble(RouteFailed, fmt.Sprintf("route %s: %s; check that route and its carrier", route, oneLine(err)))
		failures = append(failures, fmt.Errorf("%s: %w", route, err))
		if i < len(routes)-1 {
			f.observer.Progress(Rerouting)
		}
	}
	return errors.Join(failures...)
}

// tryObservedRoute tries a route, and reports the attempt if the observer is a [RouteObserver].
func (f *failover) tryObservedRoute(ctx context.Context, route Route, p routeTimeouts) error {
	observer, wants := f.observer.(RouteObserver)
	if wants {
		observer.Trying(route)
	}
	err := f.tryRoute(ctx, route, p, func() *draft { return f.newDraft(route) })
	if wants && err == nil {
		observer.Tried("")
	} else if wants && ctx.Err() == nil {
		observer.Tried(oneLine(err))
	}
	return err
}

// Likely returns the route that a call would most likely use. If all routes are known to fail, it also returns that
// route's problem. routes must not be empty.
func (a *Agent) Likely(routes []Route) (_ Route, problem string) {
	routes = silentLast(routes, a.health.routeIsSilent)
	route := silentLast(routes, func(r Route) bool { return a.health.problem(r) != "" })[0]
	return route, a.health.problem(route)
}

// silentLast moves the items for which silent is true to the end, and otherwise keeps their order.
func silentLast[T any](items []T, silent func(T) bool) []T {
	var responsive, unresponsive []T
	for _, item := range items {
		if silent(item) {
			unresponsive = append(unresponsive, item)
		} else {
			responsive = append(responsive, item)
		}
	}
	return append(responsive, unresponsive...)
}

// locate resolves a route's targets. Those that have recently been silent come last.
func (a *Agent) locate(ctx context.Context, route Route, timeout time.Duration) ([]sipnet.Target, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	targets, err := a.resolver.Locate(ctx, route.uri.Host, uint16(route.uri.Port), route.transports())
	return silentLast(targets, a.health.targetIsSilent), err
}

// tryRoute tries a route's targets in order (RFC 3263 §4.3).
func (f *failover) tryRoute(ctx context.Context, route Route, p routeTimeouts, newDraft func() *draft) error {
	targets, err := f.agent.locate(ctx, route, p.timeout*2/3)
	for len(targets) > 0 && ctx.Err() == nil && (p.deadline.IsZero() || time.Now().Before(p.deadline)) {
		target := targets[0]
		targets = targets[1:]
		// Once a server has been reached, trying its other transports would not help.
		others := slices.DeleteFunc(slices.Clone(targets), func(t sipnet.Target) bool {
			return t.Address.Addr() == target.Address.Addr() && t.Transport != target.Transport
		})
		d := newDraft()
		err = d.send(ctx, target, p.targetTimeouts(len(targets) > 0, len(others) > 0))
		f.agent.health.recordTarget(target, err)
		if err == nil {
			if route.wantsTLS() && target.Transport != sipnet.TLS {
				f.agent.config.Trouble(Unencrypted, "TLS to "+route.String()+" failed, so a call went without it: check the peer's TLS port and certificate")
			}
			return nil
		}
		err = fmt.Errorf("%s: %w", target, err)
		refused, answered := errors.AsType[refusal](err)
		if answered && refused.StatusCode/100 != 5 && refused.StatusCode != sipmsg.StatusRequestTimeout {
			return f.follow(ctx, d, refused, p) // The route's other servers would give the same response.
		}
		if answered || errors.Is(err, errSilent) || errors.Is(err, errNoSDP) {
			targets = others
		}
	}
	return cmp.Or(err, errSilent)
}

// follow tries the routes that a 3xx response redirects to. For any other refusal it returns that refusal.
func (f *failover) follow(ctx context.Context, d *draft, refused refusal, p routeTimeouts) (err error) {
	err = refused
	routes := d.redirections(refused.Response)
	for i, route := range routes {
		next := routeTimeouts{timeout: p.timeout}
		if i < len(routes)-1 || !p.deadline.IsZero() {
			next.deadline = time.Now().Add(p.timeout)
		}
		err = f.tryRoute(ctx, route, next, func() *draft {
			d.redirect(route)
			return d
		})
		if err == nil || ctx.Err() != nil {
			break
		}
	}
	return err
}

// targetTimeouts limits the time spent on one target.
type targetTimeouts struct {
	connect time.Duration
	answer  time.Duration // until the first response, including the time to connect
	last    bool          // nothing else is left to try
}

// targetTimeouts divides the route's time so that the remaining targets can still be tried.
func (p routeTimeouts) targetTimeouts(moreTargets, moreServers bool) targetTimeouts {
	s := targetTimeouts{answer: p.timeout}
	switch {
	case !p.deadline.IsZero() && moreServers:
		s.answer = min(p.timeout/2, time.Until(p.deadline))
	case !p.deadline.IsZero():
		s.answer = time.Until(p.deadline)
	case moreServers:
	case p.alone:
		s.answer, s.last = sipmsg.Timer_B, true
	default:
		s.answer, s.last = 2*p.timeout, true
	}
	s.connect = s.answer
	if moreTargets {
		s.connect = min(s.answer, p.timeout/3)
	}
	return s
}
