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
	// giveWay is how long a route may stay silent while another is waiting. The next has the call within two seconds.
	giveWay = 1800 * time.Millisecond
	// Each round after the first is twice as patient, since the network may only be slow, and waits longer to start.
	maxDoublings = 3
	roundPause   = 500 * time.Millisecond
)

// errand is getting one INVITE or MESSAGE to a PSAP, by whatever route.
type errand struct {
	Emergency
	agent    *Agent
	observer Observer
	id       string // the same on every route
	started  time.Time
	again    bool // every route has failed once

	call  *Call // with media, for an INVITE
	media Media
	// A MESSAGE has either.
	content []part
	alert   *Alert
	// A transfer has these.
	referTo  *sipmsg.Uri
	referral []sipmsg.Header
}

func (a *Agent) newErrand(e Emergency, observer Observer) (*errand, error) {
	e, err := e.checked()
	return &errand{Emergency: e, agent: a, observer: observer, id: newTag(), started: time.Now()}, err
}

// persist goes round the routes until one has taken the request or ctx ends. A test goes round once.
func (e *errand) persist(ctx context.Context, routes []Route) error {
	for round := 0; ; round++ {
		doublings := min(round, maxDoublings)
		err := e.tryRoutes(ctx, routes, giveWay<<doublings)
		if err == nil || ctx.Err() != nil || e.IsTest() || len(routes) == 0 {
			return err
		}
		e.agent.config.Trouble(AllRoutesFailed, "a caller has had to wait, because no route answered")
		e.observer.Progress(Retrying)
		e.again = true
		select {
		case <-time.After(roundPause << doublings):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// patience is how long each step with one route may take.
type patience struct {
	budget time.Duration
	// deadline ends the route's turn. It is zero for the last, which has nobody to give way to.
	deadline time.Time
	alone    bool // there is no other route at all
}

func (e *errand) tryRoutes(ctx context.Context, routes []Route, budget time.Duration) error {
	failures := []error{errors.New("no PSAP took the call")}
	routes = silentLast(routes, e.agent.health.routeIsSilent)
	for i, route := range routes {
		p := patience{budget: budget, alone: len(routes) == 1}
		if i < len(routes)-1 {
			p.deadline = time.Now().Add(budget)
		}
		err := e.takeTurn(ctx, route, p)
		if ctx.Err() != nil && err != nil {
			return ctx.Err()
		}
		if e.agent.health.noteCall(route, err); err == nil {
			return nil
		}
		e.agent.config.Log.Info("route failed", "call", e.Incident, "route", route.String(), "error", oneLine(err))
		e.agent.config.Trouble(RouteFailed, fmt.Sprintf("route %s: %s", route, oneLine(err)))
		if failures = append(failures, fmt.Errorf("%s: %w", route, err)); i < len(routes)-1 {
			e.observer.Progress(Rerouting)
		}
	}
	return errors.Join(failures...)
}

// takeTurn tries a route, and tells an observer that wants to know.
func (e *errand) takeTurn(ctx context.Context, route Route, p patience) error {
	observer, wants := e.observer.(RouteObserver)
	if wants {
		observer.Trying(route)
	}
	err := e.tryRoute(ctx, route, p, func() *draft { return e.newDraft(route) })
	if wants && err == nil {
		observer.Tried("")
	} else if wants && ctx.Err() == nil {
		observer.Tried(oneLine(err))
	}
	return err
}

// Likely returns the route that is likely to take a call, and why it will not if all are known to fail. There must be one.
func (a *Agent) Likely(routes []Route) (_ Route, problem string) {
	routes = silentLast(routes, a.health.routeIsSilent)
	route := silentLast(routes, func(r Route) bool { return a.health.problem(r) != "" })[0]
	return route, a.health.problem(route)
}

func silentLast[T any](items []T, silent func(T) bool) []T {
	var heard, unheard []T
	for _, item := range items {
		if silent(item) {
			unheard = append(unheard, item)
		} else {
			heard = append(heard, item)
		}
	}
	return append(heard, unheard...)
}

// locate returns a route's targets, with those that were silent lately at the end.
func (a *Agent) locate(ctx context.Context, route Route, patience time.Duration) ([]sipnet.Target, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	targets, err := a.resolver.Locate(ctx, route.uri.Host, uint16(route.uri.Port), route.transports())
	return silentLast(targets, a.health.targetIsSilent), err
}

// tryRoute goes through a route's targets (RFC 3263 §4.3).
func (e *errand) tryRoute(ctx context.Context, route Route, p patience, newDraft func() *draft) error {
	targets, err := e.agent.locate(ctx, route, p.budget*2/3)
	for len(targets) > 0 && ctx.Err() == nil && (p.deadline.IsZero() || time.Now().Before(p.deadline)) {
		target := targets[0]
		targets = targets[1:]
		// Once a server has been reached, its other transports are no second chance.
		others := slices.DeleteFunc(slices.Clone(targets), func(t sipnet.Target) bool {
			return t.Address.Addr() == target.Address.Addr() && t.Transport != target.Transport
		})
		d := newDraft()
		err = d.send(ctx, target, p.steps(len(targets) > 0, len(others) > 0))
		if e.agent.health.noteTarget(target, err); err == nil {
			if route.wantsTLS() && target.Transport != sipnet.TLS {
				e.agent.config.Trouble(Unencrypted, "TLS to "+route.String()+" failed, so a call went without it")
			}
			return nil
		}
		err = fmt.Errorf("%s: %w", target, err)
		refused, answered := errors.AsType[refusal](err)
		if answered && refused.StatusCode/100 != 5 && refused.StatusCode != sipmsg.StatusRequestTimeout {
			return e.follow(ctx, d, refused, p) // the route's other servers would say the same
		}
		if answered || errors.Is(err, errSilent) || errors.Is(err, errMute) {
			targets = others
		}
	}
	return cmp.Or(err, errSilent)
}

// follow tries where a refusal redirects to, if anywhere.
func (e *errand) follow(ctx context.Context, d *draft, refused refusal, p patience) (err error) {
	err = refused
	routes := d.redirections(refused.Response)
	for i, route := range routes {
		next := patience{budget: p.budget}
		if i < len(routes)-1 || !p.deadline.IsZero() {
			next.deadline = time.Now().Add(p.budget)
		}
		err = e.tryRoute(ctx, route, next, func() *draft {
			d.redirect(route)
			return d
		})
		if err == nil || ctx.Err() != nil {
			break
		}
	}
	return err
}

// steps are the times allowed for one target.
type steps struct {
	connect time.Duration
	answer  time.Duration // for the first response, from the start
	last    bool          // nothing else is left to try
}

func (p patience) steps(moreTargets, moreServers bool) steps {
	s := steps{answer: p.budget}
	switch {
	case !p.deadline.IsZero() && moreServers:
		s.answer = min(p.budget/2, time.Until(p.deadline))
	case !p.deadline.IsZero():
		s.answer = time.Until(p.deadline)
	case moreServers:
	case p.alone:
		s.answer, s.last = sipmsg.Timer_B, true
	default:
		s.answer, s.last = 2*p.budget, true
	}
	if s.connect = s.answer; moreTargets {
		s.connect = min(s.answer, p.budget/3)
	}
	return s
}
