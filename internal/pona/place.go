package pona

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/locdb"
	"github.com/emsvc/emsvc/sip"
)

// testFor is the longest that a test call lasts.
const testFor = time.Minute

// displace ends a test whose place a real call has taken.
func (p *peer) displace(s *seat) {
	if c := p.call; c != nil && c.seat == s {
		p.pona.health.count(testDisplaced)
		p.end(c, connection.Busy, true)
	}
}

func (p *peer) proceeding(e sip.Emergency, where locdb.Resolution) connection.Message {
	config := p.pona.config.Load()
	m := connection.Message{Type: connection.Proceeding, CallID: p.caller.CallID, Target: e.Service, Window: config.Callback.Window}
	if e.IsTest() {
		routes, _ := p.pona.atlas.Load().routes(e.Service, where.Routable())
		route, problem := p.pona.agent.Likely(routes)
		m.Window, m.Place, m.PSAP = 0, e.Place.String(), route.String()
		switch {
		case problem != "":
			m.Text = "no route to a PSAP works now: see `pona status`"
		case route.Body == "sdp":
			m.Text = "that route is not sent the location"
		}
	}
	return m
}

// place starts the call that the terminal asks for.
func (c *call) place(now time.Time, e *sip.Emergency, where *locdb.Resolution) {
	p, a, placed := c.peer, c.peer.pona.atlas.Load(), callPlaced
	routable := where.Routable()
	routes := func() []sip.Route { return a.awaitRoutes(c.ctx, e.Service, routable) }
	if c.test = e.IsTest(); c.test {
		// Only these can be reached, and a token that is bound to nothing brings no callback.
		routes, placed, e.Token, e.LocationToken = func() []sip.Route { return a.config.testRoutes }, testPlaced, callback.NewToken(), ""
	} else {
		p.borrowNumber(now, e, *where, c.seat.origin)
		p.lastRecord = e.Incident
		p.bind(now)
		e.Token, e.LocationToken, c.told.place, c.told.claim = p.token, locationToken(p.conn.Keys().ID(), p.token), e.Place, e.Claim
	}
	c.beginRecord(*e, *where)
	request, ours := p.caller, c.test && len(a.config.testRoutes) == 0
	if !ours {
		c.start(routes, e, request)
	}
	p.conn.Send(p.proceeding(*e, *where))
	if p.pona.health.count(placed); !c.test {
		p.judge(*where)
		c.prioritise(*e)
	}
	c.announce(*e, now)
	p.pona.log.Info(map[bool]string{false: "emergency call", true: "test call"}[c.test], "call", c.recordID, "hops", len(e.Chain))
	if ours && request.Type == connection.Post {
		p.end(c, connection.Delivered, true)
	} else if ours {
		c.answerWithEcho()
	}
}

// start gets the request on its way to the PSAP, ahead of all that can wait.
func (c *call) start(routes func() []sip.Route, e *sip.Emergency, request connection.Message) {
	if request.Type == connection.Post {
		go func() { c.post(routes(), *e, request) }()
		return
	}
	opened := c.openBridge() == nil
	go func() {
		if reserveStack(); opened || c.awaitBridge() {
			c.dial(routes(), *e)
		}
	}()
	runtime.Gosched() // so that it need not wait for another processor to wake
}

// reserveStack grows a new goroutine's stack once, while it is empty. Composing an INVITE would have it copied four times.
//
//go:noinline
func reserveStack() {
	var room [20 << 10]byte
	runtime.KeepAlive(&room)
}

func (c *call) answerWithEcho() {
	c.echo, c.answered = true, true
	c.recordAnswer()
	for stream := range uint8(codec.Streams) {
		if codec, ok := codec.First(codec.Codecs(c.peer.caller.Formats), stream); ok {
			c.told.codecs = append(c.told.codecs, codec)
		}
	}
	c.tellAnswer()
}

func (c *call) dial(routes []sip.Route, e sip.Emergency) {
	answered, err := c.peer.pona.agent.Call(c.ctx, routes, e, c.bridge, c)
	switch {
	case err != nil:
		c.fail()
	case c.test:
		c.connect(answered, testAnswered)
	default:
		c.connect(answered, callAnswered)
	}
}

// awaitBridge waits for a port, since one comes free with each call that ends.
func (c *call) awaitBridge() (opened bool) {
	for c.ctx.Err() == nil && !opened {
		c.act(func(time.Time) { c.tellState(connection.Waiting) })
		select {
		case <-time.After(watchInterval):
			c.act(func(time.Time) { opened = c.openBridge() == nil })
		case <-c.ctx.Done():
		}
	}
	return opened
}

// fail ends a test that no route took. A real call gets here only once its caller has gone.
func (c *call) fail() { c.act(func(time.Time) { c.peer.end(c, connection.Unreachable, true) }) }

// post sends a text, or a sensor's alert, in place of a call.
func (c *call) post(routes []sip.Route, e sip.Emergency, m connection.Message) {
	var err error
	if agent := c.peer.pona.agent; m.Event == "" {
		err = agent.Message(c.ctx, routes, e, m.Text, c)
	} else {
		err = agent.Alert(c.ctx, routes, e, sip.Alert{Event: m.Event, Description: m.Text, Category: m.Category, Severity: m.Severity}, c)
	}
	if err != nil {
		c.fail()
		return
	}
	c.peer.pona.health.count(postDelivered)
	c.act(func(time.Time) { c.peer.end(c, connection.Delivered, true) })
}

// describe gathers what the PSAP is to be told of a call.
func (p *peer) describe(callID uint32) (sip.Emergency, locdb.Resolution) {
	a, id := p.pona.atlas.Load(), p.conn.Keys().ID()
	where := p.pona.resolve(a, p.conn.Chain(), id, p.said.Sighting)
	service, _ := a.service(p.caller.Target, where.Place.Country)
	e := sip.Emergency{
		Service: service, Token: p.token, LocationToken: locationToken(id, p.token), Number: p.caller.Number, Languages: p.caller.Languages, Terminal: p.said.Phone.Device(where.Hops[0].Source),
		Place: where.Place, Method: where.Method, Claim: p.said.Position.Position(), Notes: where.Notes,
	}
	incident := sha256.Sum256(fmt.Append(nil, id, callID))
	e.Incident = hex.EncodeToString(incident[:10])
	if holder, lent := p.pona.numbers.holder(time.Now(), p.loan.Number); lent && holder == id { // it may have passed to another caller
		e.CallbackNumber = p.loan.Number
	}
	e.Admission = p.pona.admissionOf(p.conn.Chain(), id)
	for _, hop := range where.Hops {
		e.Chain = append(e.Chain, sip.Hop{Node: hop.Node, Port: hop.PortName, Medium: hop.Medium, Verified: hop.Verified, Location: hop.Location})
	}
	return e, where
}

// borrowNumber gives the caller one of their place's callback numbers, or else of the site's.
func (p *peer) borrowNumber(now time.Time, e *sip.Emergency, where locdb.Resolution, from origin) {
	config, pool, first := p.pona.config.Load().Callback, where.Numbers, 0
	if !slices.ContainsFunc(pool, func(number string) bool { return significant(number) != "" }) {
		pool = config.Numbers
	}
	if p.pona.clustered {
		first = int(p.pona.self[5])
	}
	to := loan{connection: p.conn.Keys().ID(), expires: now.Add(config.Window), engaged: true}
	to.Borrower = fmt.Sprint(from.node, "/", from.port, "/", from.terminal)
	var taken bool
	if p.loan, taken = p.pona.numbers.lend(now, pool, first, to); taken {
		p.pona.health.raise(numbersExhausted, "callback numbers have run out, so one no longer leads to an earlier caller")
		e.Notes = append(e.Notes, "An earlier caller had the same callback number. It now leads to this caller.")
	}
	e.CallbackNumber = p.loan.Number
}

// judge raises an alarm for each thing that a call lacks.
func (p *peer) judge(where locdb.Resolution) {
	health := &p.pona.health
	if _, known := p.pona.atlas.Load().service(p.caller.Target, where.Place.Country); !known {
		health.raise(unknownNumber, "a caller dialled no known emergency number, and was put through")
	}
	if at := slices.IndexFunc(where.Hops, func(hop locdb.Hop) bool { return hop.Forged }); at >= 0 {
		health.raise(forgedHop, "a call had a hop with a wrong or revoked key, in the name of node "+where.Hops[at].Node.String())
	}
	if at := slices.IndexFunc(where.Hops, func(hop locdb.Hop) bool { return hop.Beyond != "" }); at >= 0 {
		health.raise(conflicted, fmt.Sprintf("a call came through node %s, whose location is %s from the nodes above it", where.Hops[at].Node, where.Hops[at].Beyond))
	}
	switch first := where.Hops[0]; {
	case where.Place.IsZero():
		health.raise(noLocation, "a call had no location")
	case !first.Verified:
		health.raise(unverifiedChain, "a call came through a node that is not verified: "+first.Node.String())
	case first.Stale:
		health.raise(staleLocation, "a call came through a port whose location we do not have: node "+first.Node.String())
	}
}
