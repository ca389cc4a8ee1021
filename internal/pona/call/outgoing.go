package call

import (
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/binding"
	"github.com/emsvc/emsvc/internal/pona/callevent"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/sip"
)

// place starts a queued call that has got its slot.
func (c *call) place(now time.Time, d *description) {
	s, request := c.session, c.queue.request
	c.enter(dialling)
	s.setQueuedCall(nil)
	c.queue, c.incident = nil, d.emergency.Incident
	switch {
	case d.emergency.IsTest():
		c.kind = testCall
	case request.Type == connection.Post:
		c.kind = messageCall
	}
	c.begin(now)
	if c.kind == testCall {
		c.placeTest(d, request)
	} else {
		c.placeReal(now, d, request)
	}
}

func (c *call) placeReal(now time.Time, d *description, request connection.Message) {
	s, e := c.session, &d.emergency
	c.assignNumber(now, d)
	s.lastIncident = e.Incident
	s.renewBinding(now)
	e.Token, e.LocationToken = s.token, binding.LocationToken(s.id, s.token)
	c.location.noteSent(e)
	c.reportStart(c.startEvent(d))
	routable := d.where.Routable()
	c.sendRequest(func() []sip.Route { return s.Locator.AwaitRoutes(c.ctx, e.Service, routable) }, e, request)

	// The request is on its way. What follows is less urgent.
	c.send(s.proceeding(d))
	s.Health.Count(health.CallPlaced)
	d.raiseAlarms(s.Health)
	s.Log.Info("emergency call", "call", c.incident, "hops", len(e.Chain))
}

// placeTest sends a test to the test routes, and never to another. Without any, the PONA answers the test itself.
func (c *call) placeTest(d *description, request connection.Message) {
	s, e := c.session, &d.emergency
	e.Token, e.LocationToken = callback.NewToken(), "" // A token without a binding brings no callback.
	c.reportStart(c.startEvent(d))
	c.send(s.proceeding(d))
	s.Health.Count(health.TestPlaced)
	s.Log.Info("test call", "call", c.incident, "hops", len(e.Chain))
	switch routes := s.Settings().TestRoutes; {
	case len(routes) > 0:
		c.sendRequest(func() []sip.Route { return routes }, e, request)
	case request.Type == connection.Post:
		c.endAndTellTerminal(connection.Delivered)
	default:
		c.answerWithEcho(request)
	}
}

func (c *call) reportStart(event callevent.Call) {
	c.session.observe(func(o callevent.Observer) { o.Started(event) })
}

// assignNumber gives the caller a callback number from the pool of its location, or else from the site's.
func (c *call) assignNumber(now time.Time, d *description) {
	s, settings, from := c.session, c.session.Settings(), c.slot.source
	request := binding.NumberRequest{
		Pool:       d.where.Numbers,
		Caller:     fmt.Sprint(from.node, "/", from.port, "/", from.terminal),
		Connection: s.id,
		Expires:    now.Add(settings.CallbackWindow),
	}
	if !slices.ContainsFunc(request.Pool, func(number string) bool { return binding.SignificantDigits(number) != "" }) {
		request.Pool = settings.CallbackNumbers
	}
	if s.Cluster.Configured() {
		request.First = int(s.Node[5])
	}
	number, reassigned := s.Bindings.AssignNumber(now, request)
	s.number, d.emergency.CallbackNumber = number, number.Number
	if reassigned {
		s.Health.Raise(health.NumbersExhausted, "callback numbers have run out, so one no longer leads to an earlier caller: add numbers to callback.numbers")
		d.emergency.Notes = append(d.emergency.Notes, "An earlier caller had the same callback number. It now leads to this caller.")
	}
}

// sendRequest starts the goroutine that sends the INVITE or the MESSAGE. Finding the routes may wait, so that goroutine does it.
func (c *call) sendRequest(routes func() []sip.Route, e *sip.Emergency, request connection.Message) {
	if request.Type == connection.Post {
		c.session.spawn(func() { c.sendText(routes(), *e, request) })
		return
	}
	hasMedia := c.openMedia()
	c.session.spawn(func() {
		reserveStack()
		if hasMedia || c.awaitMedia() {
			c.dial(routes(), *e)
		}
	})
	runtime.Gosched() // The new goroutine then need not wait for another processor to wake.
}

// reserveStack grows a new goroutine's stack once, while it is empty. Composing an INVITE would have it copied four times.
//
//go:noinline
func reserveStack() {
	var room [20 << 10]byte
	runtime.KeepAlive(&room)
}

// awaitMedia waits for an RTP port, since each call that ends frees one. It runs
// without the lock, and reports whether it got a port before the call ended.
func (c *call) awaitMedia() (opened bool) {
	for c.ctx.Err() == nil && !opened {
		c.withLock(func(time.Time) { c.sendStatus(connection.Waiting) })
		select {
		case <-time.After(checkInterval):
			c.withLock(func(time.Time) { opened = c.openMedia() })
		case <-c.ctx.Done():
		}
	}
	return opened
}

// dial tries the routes until one answers. It runs without the lock.
// Only a test can fail: a real call is tried for as long as its caller is there.
func (c *call) dial(routes []sip.Route, e sip.Emergency) {
	dialog, err := c.session.PSAP.Call(c.ctx, routes, e, c.media, psapSide{c})
	switch {
	case err != nil:
		c.withLock(func(time.Time) { c.endAndTellTerminal(connection.Unreachable) })
	case c.kind == testCall:
		c.connect(dialog, health.TestAnswered)
	default:
		c.connect(dialog, health.CallAnswered)
	}
}

// sendText sends a text, or a sensor's alert, in place of a call. It runs without the lock.
func (c *call) sendText(routes []sip.Route, e sip.Emergency, m connection.Message) {
	var err error
	if psap := c.session.PSAP; m.Event == "" {
		err = psap.Message(c.ctx, routes, e, m.Text, psapSide{c})
	} else {
		alert := sip.Alert{Event: m.Event, Description: m.Text, Category: m.Category, Severity: m.Severity}
		err = psap.Alert(c.ctx, routes, e, alert, psapSide{c})
	}
	outcome := connection.Unreachable
	if err == nil {
		outcome = connection.Delivered
		c.session.Health.Count(health.MessageSent)
	}
	c.withLock(func(time.Time) { c.endAndTellTerminal(outcome) })
}

// answerWithEcho answers a test at the PONA, with the terminal's first choice of codec for each stream.
func (c *call) answerWithEcho(request connection.Message) {
	c.enter(active)
	c.session.observe(func(o callevent.Observer) { o.Answered(c.incident) })
	for stream := range uint8(codec.Streams) {
		if first, offered := codec.First(codec.Codecs(request.Formats), stream); offered {
			c.sent.codecs = append(c.sent.codecs, first)
		}
	}
	c.sendAnswer()
}
