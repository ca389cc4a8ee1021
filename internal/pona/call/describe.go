package call

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/binding"
	"github.com/emsvc/emsvc/internal/pona/callevent"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/pona/locator"
	"github.com/emsvc/emsvc/locdb"
	"github.com/emsvc/emsvc/sip"
)

// description is what is known about a caller at one time.
type description struct {
	// emergency is what the PSAP is told.
	emergency sip.Emergency
	where     locator.Result
	// knownService is false if the caller dialled no known number or service.
	knownService bool
}

// describe locates the caller, and gathers what the PSAP is to be told of a call.
func (s *session) describe(callID uint32) description {
	where := s.Locator.Locate(s.conn.Chain(), s.id, s.reported.Sighting)
	service, known := s.Locator.Service(s.lastRequest.Target, where.Place.Country)
	incident := sha256.Sum256(fmt.Append(nil, s.id, callID))
	e := sip.Emergency{
		Service:       service,
		Incident:      hex.EncodeToString(incident[:10]),
		Token:         s.token,
		LocationToken: binding.LocationToken(s.id, s.token),
		Number:        s.lastRequest.Number,
		Languages:     s.lastRequest.Languages,
		Terminal:      s.reported.Phone.Device(where.Hops[0].Source),
		Place:         where.Place,
		Method:        where.Method,
		Claim:         s.reported.Position.Position(),
		Notes:         where.Notes,
	}
	// The caller's callback number may have been reassigned since.
	if holder, assigned := s.Bindings.NumberHolder(time.Now(), s.number.Number); assigned && holder == s.id {
		e.CallbackNumber = s.number.Number
	}
	if where.Admission != nil {
		e.Admission = &where.Admission.ForPSAP
	}
	for _, hop := range where.Hops {
		e.Chain = append(e.Chain, sip.Hop{Node: hop.Node, Port: hop.PortName, Medium: hop.Medium, Verified: hop.Verified, Location: hop.Location})
	}
	return description{e, where, known}
}

// location is the caller's location as observers get it.
func (d *description) location() callevent.Location {
	e := &d.emergency
	l := callevent.Location{Place: e.Place, Method: e.Method, Steps: d.where.Steps, Notes: e.Notes, Chain: make([]callevent.Hop, len(e.Chain))}
	for i, hop := range e.Chain {
		l.Chain[i] = callevent.Hop{Node: hop.Node, Port: hop.Port, Medium: hop.Medium, Verified: hop.Verified}
	}
	return l
}

// raiseAlarms raises an alarm for each thing that a real call lacks. The call goes through all the same.
func (d *description) raiseAlarms(alarms *health.Registry) {
	hops := d.where.Hops
	if !d.knownService {
		alarms.Raise(health.UnknownNumber, "a caller dialled no known emergency number, and was put through: find the call with `pona calls`, and check the numbers that the site advertises")
	}
	if at := slices.IndexFunc(hops, func(hop locdb.Hop) bool { return hop.Forged }); at >= 0 {
		alarms.Raise(health.ForgedHop, "a call had a hop with a wrong or revoked key, in the name of node "+hops[at].Node.String()+"; if that relay is yours, give it a new key with `pona enroll`")
	}
	if at := slices.IndexFunc(hops, func(hop locdb.Hop) bool { return hop.Beyond != "" }); at >= 0 {
		alarms.Raise(health.LocationConflict, fmt.Sprintf("a call came through node %s, whose location is %s from the nodes above it; run `pona audit`, and correct the location", hops[at].Node, hops[at].Beyond))
	}
	switch first := hops[0]; {
	case d.where.Place.IsZero():
		alarms.Raise(health.NoLocation, "a call had no location: set [location], and run `pona audit` to find the nodes that have none")
	case !first.Verified:
		alarms.Raise(health.UnverifiedChain, "a call came through a node that is not verified: "+first.Node.String()+"; give it a key with `pona enroll`")
	case first.Stale:
		alarms.Raise(health.StaleLocation, "a call came through a port whose location is missing or out of date: node "+first.Node.String()+"; check that the relay is running, and run `pona audit`")
	}
}

// startEvent returns what observers are told when the call starts.
func (c *call) startEvent(d *description) callevent.Call {
	s, e := c.session, &d.emergency
	event := callevent.Call{
		ID:             e.Incident,
		Kind:           c.eventKind(),
		PONA:           s.Node,
		Service:        e.Service,
		Dialled:        s.lastRequest.Target,
		Terminal:       e.Terminal,
		Number:         e.Number,
		CallbackNumber: e.CallbackNumber,
		CallbackToken:  e.Token,
		Location:       d.location(),
		Started:        c.started,
		FirstStarted:   c.started,
		Done:           c.ctx.Done(),
	}
	if c.kind == callbackCall {
		event.Follows, event.Dialled = s.lastIncident, ""
	}
	if admission := d.where.Admission; admission != nil {
		event.Subscriber, event.Address = admission.Subscriber, admission.Address
	}
	return event
}

func (c *call) eventKind() callevent.Kind {
	switch {
	case c.kind == testCall:
		return callevent.Test
	case c.kind == callbackCall:
		return callevent.Callback
	case c.kind == messageCall && c.session.lastRequest.Event != "":
		return callevent.Report
	case c.kind == messageCall:
		return callevent.Text
	}
	return callevent.Voice
}

// proceeding returns the message that tells the terminal what it has dialled. For a test, it
// also says what a real call would give: the location, the route, and what is wrong with that route.
func (s *session) proceeding(d *description) connection.Message {
	e := &d.emergency
	m := connection.Message{Type: connection.Proceeding, Target: e.Service}
	if !e.IsTest() {
		m.Window = s.Settings().CallbackWindow
		return m
	}
	route, problem := s.PSAP.Likely(s.Locator.Routes(e.Service, d.where.Routable()))
	m.Place, m.PSAP = e.Place.String(), route.String()
	switch {
	case problem != "":
		m.Text = "no route to a PSAP works now: see `pona status`"
	case route.Body == "sdp":
		m.Text = "that route is not sent the location"
	}
	return m
}
