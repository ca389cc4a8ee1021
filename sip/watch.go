package sip

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

const (
	probeTimeout = 4 * time.Second
	// registerFor is the expiry that a REGISTER asks for. After a failure, the pause before the next REGISTER doubles
	// up to maxPause.
	registerFor                  = 10 * time.Minute
	firstRegisterPause, maxPause = time.Second, 5 * time.Minute
)

// Watch keeps routes ready for a call, and stops watching any earlier routes. It resolves each route, keeps a
// connection to it, and registers if its profile says so. Unless interval is zero, it also probes each route with
// OPTIONS at that interval.
func (a *Agent) Watch(routes []Route, interval time.Duration) {
	ctx := a.replaceWatch()
	var all []*watched
	for _, route := range routes {
		w := &watched{Route: route, status: RouteStatus{URI: route.String()}}
		all = append(all, w)
		if route.Register {
			w.status.Registration = Registering
			a.stack.Supervise(ctx, "SIP registration "+route.String(), func(ctx context.Context) { a.runRegistration(ctx, w) })
		}
		a.stack.Supervise(ctx, "SIP probe "+route.String(), func(ctx context.Context) { a.runProbes(ctx, w, interval) })
	}
	a.health.update(func() { a.health.watched = all })
}

// replaceWatch stops the tasks of the previous [Agent.Watch], and returns the context for the next.
func (a *Agent) replaceWatch() context.Context {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.unwatch()
	ctx, cancel := context.WithCancel(a.ctx)
	a.unwatch = cancel
	return ctx
}

// pause waits for d, and reports false if ctx ends first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// runProbes probes a route until ctx ends. After a failure it probes three times as often.
func (a *Agent) runProbes(ctx context.Context, w *watched, interval time.Duration) {
	// The first probe only connects, because many devices start at once after a power cut (RFC 6881 ED-80).
	a.probe(ctx, w, false)
	for next := interval / 6; interval > 0 && pause(ctx, next); {
		next = interval
		if !a.probe(ctx, w, true) {
			next = interval / 3
		}
	}
}

// tryTargets calls try for each of a route's targets, until one succeeds or responds with a refusal. skipped is why the
// targets before that one failed.
func (a *Agent) tryTargets(ctx context.Context, w *watched, try func(context.Context, *sipnet.Path) error) (_ sipnet.Target, skipped, _ error) {
	lookupCtx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	// The targets keep the route's own order, so that one that has been silent is tried again.
	targets, err := a.resolver.Locate(lookupCtx, w.uri.Host, uint16(w.uri.Port), w.transports())
	a.health.update(func() { w.targets = targets })
	failures := []error{err}
	for _, t := range targets {
		tryCtx, cancel := context.WithTimeout(ctx, probeTimeout)
		path, err := a.stack.Connect(tryCtx, t)
		if err != nil {
			a.health.recordTarget(t, err)
		} else {
			err = try(tryCtx, path)
		}
		cancel()
		if _, refused := errors.AsType[refusal](err); err == nil || refused {
			return t, errors.Join(failures...), err
		}
		failures = append(failures, fmt.Errorf("%s: %w", t, err))
	}
	return sipnet.Target{}, nil, errors.Join(failures...)
}

var errUnconfirmed = errors.New("a UDP route can be checked only by a request")

// probe reports whether a route is reachable. Any response except 503 shows that it is. If ask is false, probe only
// connects.
func (a *Agent) probe(ctx context.Context, w *watched, ask bool) bool {
	target, skipped, err := a.tryTargets(ctx, w, func(ctx context.Context, path *sipnet.Path) error {
		if !ask && path.Transport == sipnet.UDP {
			return errUnconfirmed
		} else if !ask {
			return nil
		}
		response, err := a.sendOutsideDialog(ctx, w.Route, path, sipmsg.OPTIONS, newTag(), 1, func(r *sipmsg.Request) { addHeader(r, "Accept", sdpType) })
		if err == nil || w.answers {
			a.health.recordTarget(path.Target, err)
		}
		w.answers = w.answers || err == nil
		if err == nil && response.StatusCode == sipmsg.StatusServiceUnavailable {
			return refusal{response}
		}
		return err
	})
	if ctx.Err() != nil || errors.Is(err, errUnconfirmed) {
		return true
	}
	if ask && w.answers {
		a.health.recordRoute(w.Route, err)
	}
	a.health.update(func() {
		if err == nil && w.wantsTLS() && target.Transport != sipnet.TLS && w.status.Via != target.String() {
			a.config.Log.Warn("a route can be reached only without TLS", "route", w.String(), "error", skipped)
		}
		if err != nil && w.status.Problem == "" {
			a.config.Log.Warn("a route does not answer", "route", w.String(), "error", oneLine(err))
		}
		w.status.Via, w.status.Problem = target.String(), ""
		if err != nil {
			w.status.Via, w.status.Problem = "", oneLine(err)
		}
	})
	return err == nil
}

func (a *Agent) sendOutsideDialog(ctx context.Context, route Route, path *sipnet.Path, method sipmsg.RequestMethod, callID string, cseq uint32,
	fill func(*sipmsg.Request)) (*sipmsg.Response, error) {
	local, err := a.local(path.Target)
	if err != nil {
		return nil, err
	}
	recipient, from := route.uriFor(path.Target), sipmsg.Uri{Scheme: "sip", User: "pona", Host: local.Addr().String()}
	recipient.UriParams.Remove("lr")
	to := recipient
	if route.Username != "" {
		from = route.account()
	}
	if method == sipmsg.REGISTER {
		recipient.User, to = "", from
	}
	request := newRequest(method, recipient, callID, cseq, &sipmsg.FromHeader{Address: from, Params: tagged(newTag())}, &sipmsg.ToHeader{Address: to})
	addVia(request, local, path.Transport)
	if method == sipmsg.REGISTER {
		request.AppendHeader(&sipmsg.ContactHeader{Address: a.contact(from.User, local, path.Transport)})
	}
	request.SetBody(nil)
	fill(request)
	return transact(ctx, path, request, nil)
}

// registration is the state of a registration with one registrar (RFC 3261 §10.2).
type registration struct {
	callID         string
	cseq           uint32
	asked, granted time.Duration
}

// runRegistration keeps the agent registered with a route until ctx ends.
func (a *Agent) runRegistration(ctx context.Context, w *watched) {
	defer func() {
		if ctx.Err() == nil { // This is a panic. The registration may lapse before the restart succeeds.
			a.health.update(func() { w.status.Registration = "the registration task has crashed" })
		}
	}()
	r := &registration{callID: newTag(), asked: registerFor}
	for backOff := firstRegisterPause; ; {
		_, _, err := a.tryTargets(ctx, w, func(ctx context.Context, path *sipnet.Path) error { return a.register(ctx, w.Route, path, r) })
		status, next := Registered, max(r.granted*2/3, time.Second)
		if err != nil {
			status, next = oneLine(err), backOff
			backOff = min(2*backOff, maxPause)
		} else {
			backOff = firstRegisterPause
		}
		a.health.update(func() { w.status.Registration = status })
		if !pause(ctx, next) {
			return
		}
	}
}

func (a *Agent) register(ctx context.Context, route Route, path *sipnet.Path, r *registration) error {
	for digestAuth, raised := route.digestAuth(), false; ; {
		var own sipmsg.Uri
		r.cseq++
		response, err := a.sendOutsideDialog(ctx, route, path, sipmsg.REGISTER, r.callID, r.cseq, func(request *sipmsg.Request) {
			own = request.Contact().Address
			addHeader(request, "Expires", seconds(r.asked))
			digestAuth.sign(request)
		})
		if err != nil {
			return err
		}
		switch minimum, _ := interval(response, "Min-Expires"); {
		case response.IsSuccess():
			r.granted = cmp.Or(granted(response, own), r.asked)
			return nil
		case response.StatusCode == sipmsg.StatusIntervalToBrief && minimum > r.asked && !raised:
			r.asked, raised = minimum, true
		case !digestAuth.takeChallenge(response):
			return refusal{response}
		}
	}
}

// granted returns the expiry that a registrar gave the agent's contact, or zero if the response has none.
func granted(response *sipmsg.Response, own sipmsg.Uri) time.Duration {
	for _, header := range response.GetHeaders("Contact") {
		if c, ok := header.(*sipmsg.ContactHeader); ok && c.Address.User == own.User && c.Address.Port == own.Port {
			if n, err := strconv.ParseUint(c.Params.GetOr("expires", ""), 10, 31); err == nil {
				return time.Duration(n) * time.Second
			}
		}
	}
	expires, _ := interval(response, "Expires")
	return expires
}
