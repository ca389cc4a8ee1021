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
	probePatience = 4 * time.Second
	// A registration is asked for this long, and a failed one tried again after a pause that grows.
	registerFor                  = 10 * time.Minute
	firstRegisterPause, maxPause = time.Second, 5 * time.Minute
)

// Watch keeps routes ready for a call, in place of those watched so far. It looks them up, keeps a
// connection to each, registers where their profile says so, and probes them with OPTIONS at an
// interval, unless that is zero.
func (a *Agent) Watch(routes []Route, interval time.Duration) {
	ctx, cancel := context.WithCancel(a.ctx)
	a.mu.Lock()
	a.unwatch()
	a.unwatch = cancel
	a.mu.Unlock()
	var all []*watched
	for _, route := range routes {
		w := &watched{Route: route, status: RouteStatus{URI: route.String()}}
		if all = append(all, w); route.Register {
			w.status.Registration = Registering
			go a.keepRegistered(ctx, w)
		}
		go a.keepProbed(ctx, w, interval)
	}
	a.health.update(func() { a.health.watched = all })
}

func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

func (a *Agent) keepProbed(ctx context.Context, w *watched, interval time.Duration) {
	defer a.stack.Guard()
	// At first we only connect: RFC 6881 ED-80 warns of all the devices that start when the power comes back.
	a.probe(ctx, w, false)
	for next := interval / 6; interval > 0 && pause(ctx, next); {
		if next = interval; !a.probe(ctx, w, true) {
			next = interval / 3
		}
	}
}

// reach calls try for each of a route's targets, until one succeeds. It also returns why those before that one failed.
func (a *Agent) reach(ctx context.Context, w *watched, try func(context.Context, *sipnet.Path) error) (_ sipnet.Target, passedOver, _ error) {
	looking, cancel := context.WithTimeout(ctx, probePatience)
	defer cancel()
	// In the route's own order, so that a target which has been silent is heard again.
	targets, err := a.resolver.Locate(looking, w.uri.Host, uint16(w.uri.Port), w.transports())
	a.health.update(func() { w.targets = targets })
	failures := []error{err}
	for _, t := range targets {
		trying, cancel := context.WithTimeout(ctx, probePatience)
		path, err := a.stack.Connect(trying, t)
		if err != nil {
			a.health.noteTarget(t, err)
		} else {
			err = try(trying, path)
		}
		cancel()
		if _, refused := errors.AsType[refusal](err); err == nil || refused {
			return t, errors.Join(failures...), err
		}
		failures = append(failures, fmt.Errorf("%s: %w", t, err))
	}
	return sipnet.Target{}, nil, errors.Join(failures...)
}

var errUnconfirmed = errors.New("UDP shows nothing until it is asked")

// probe reports whether a route is there. Any answer shows that, except that it is out of service.
func (a *Agent) probe(ctx context.Context, w *watched, ask bool) bool {
	target, passedOver, err := a.reach(ctx, w, func(ctx context.Context, path *sipnet.Path) error {
		if !ask && path.Transport == sipnet.UDP {
			return errUnconfirmed
		} else if !ask {
			return nil
		}
		response, err := a.askOutsideDialog(ctx, w.Route, path, sipmsg.OPTIONS, newTag(), 1, func(r *sipmsg.Request) { addHeader(r, "Accept", sdpType) })
		if err == nil || w.answers {
			a.health.noteTarget(path.Target, err)
		}
		if w.answers = w.answers || err == nil; err == nil && response.StatusCode == sipmsg.StatusServiceUnavailable {
			return refusal{response}
		}
		return err
	})
	if ctx.Err() != nil || errors.Is(err, errUnconfirmed) {
		return true
	}
	if ask && w.answers {
		a.health.noteCall(w.Route, err)
	}
	a.health.update(func() {
		if err == nil && w.wantsTLS() && target.Transport != sipnet.TLS && w.status.Via != target.String() {
			a.config.Log.Warn("a route can be reached only without TLS", "route", w.String(), "error", passedOver)
		}
		if err != nil && w.status.Problem == "" {
			a.config.Log.Warn("a route does not answer", "route", w.String(), "error", oneLine(err))
		}
		if w.status.Via, w.status.Problem = target.String(), ""; err != nil {
			w.status.Via, w.status.Problem = "", oneLine(err)
		}
	})
	return err == nil
}

func (a *Agent) askOutsideDialog(ctx context.Context, route Route, path *sipnet.Path, method sipmsg.RequestMethod, callID string, cseq uint32,
	fill func(*sipmsg.Request)) (*sipmsg.Response, error) {
	local, err := a.local(path.Target)
	if err != nil {
		return nil, err
	}
	recipient, from := route.over(path.Target), sipmsg.Uri{Scheme: "sip", User: "pona", Host: local.Addr().String()}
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

// registration is the state of RFC 3261 §10.2.
type registration struct {
	callID         string
	cseq           uint32
	asked, granted time.Duration
}

func (a *Agent) keepRegistered(ctx context.Context, w *watched) {
	defer a.stack.Guard()
	r := &registration{callID: newTag(), asked: registerFor}
	for backOff := firstRegisterPause; ; {
		_, _, err := a.reach(ctx, w, func(ctx context.Context, path *sipnet.Path) error { return a.register(ctx, w.Route, path, r) })
		status, next := Registered, max(r.granted*2/3, time.Second)
		if err != nil {
			status, next, backOff = oneLine(err), backOff, min(2*backOff, maxPause)
		} else {
			backOff = firstRegisterPause
		}
		if a.health.update(func() { w.status.Registration = status }); !pause(ctx, next) {
			return
		}
	}
}

func (a *Agent) register(ctx context.Context, route Route, path *sipnet.Path, r *registration) error {
	for authority, raised := route.authority(), false; ; {
		var own sipmsg.Uri
		r.cseq++
		response, err := a.askOutsideDialog(ctx, route, path, sipmsg.REGISTER, r.callID, r.cseq, func(request *sipmsg.Request) {
			own = request.Contact().Address
			addHeader(request, "Expires", seconds(r.asked))
			authority.sign(request)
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
		case !authority.learn(response):
			return refusal{response}
		}
	}
}

// granted returns how long a registrar keeps our contact, or zero if it does not say.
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
