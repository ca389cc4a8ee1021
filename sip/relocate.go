package sip

import (
	"context"
	"fmt"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"
)

const (
	relocateInterval = 10 * time.Second // RFC 6881 ED-38
	relocateTries    = 3
)

// Relocate sends the caller's new location to the peer in the background, by UPDATE or re-INVITE. It sends the first
// change at once, and then at most one every ten seconds.
func (c *Call) Relocate(e Emergency) {
	c.mu.Lock()
	defer c.mu.Unlock()
	current := &c.emergency
	current.Place, current.Method, current.Claim = e.Place, e.Method, e.Claim
	current.Chain, current.Notes, current.Terminal = e.Chain, e.Notes, e.Terminal
	c.locationPending = true
	if !c.relocating {
		c.relocating = true
		c.failover.agent.stack.Supervise(c.ctx, "SIP location update", c.runLocationUpdates)
	}
}

// runLocationUpdates sends the latest location until no change is pending, or ctx ends.
func (c *Call) runLocationUpdates(ctx context.Context) {
	failures := 0
	for {
		s, pending := c.takePendingLocation()
		if !pending {
			return
		}
		next := relocateInterval
		retry, err := c.sendLocation(s)
		switch {
		case err == nil:
			failures = 0
		case retry && failures+1 < relocateTries:
			failures++
			c.locked(func() { c.locationPending = true })
			next = s.glarePause()
		default:
			failures = 0
			if c.Err() == nil {
				c.failover.agent.config.Trouble(LocationRefused, fmt.Sprintf("a PSAP was not told that its caller had moved: %s; give the PSAP the new location by phone", oneLine(err)))
			}
		}
		if !pause(ctx, next) {
			return
		}
	}
}

// takePendingLocation reports whether a location is waiting to be sent. If none is, runLocationUpdates must return.
func (c *Call) takePendingLocation() (_ *session, pending bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.relocating = c.locationPending
	c.locationPending = false
	return c.session, c.relocating
}

// sendLocation sends one location update. retry says that a failure may be temporary.
func (c *Call) sendLocation(s *session) (retry bool, _ error) {
	if !s.sent.Location {
		return false, nil
	}
	response, err := s.modify(c.ctx, false, c.addLocation(s))
	switch {
	case err != nil:
		return true, err
	case response.IsSuccess():
		return false, nil
	case response.StatusCode == sipmsg.StatusCallTransactionDoesNotExists:
		s.close(ErrExpired) // RFC 3261 §12.2.1.2
	}
	return response.StatusCode == sipmsg.StatusRequestPending || response.StatusCode/100 == 5, refusal{response}
}

// addLocation returns a function that sets a request's body, with only those forms of the location that the peer has
// accepted before.
func (c *Call) addLocation(s *session) func(*sipmsg.Request, ...part) {
	return func(r *sipmsg.Request, content ...part) {
		d, dialog := c.latest().newDraft(s.route), s.state()
		d.Location, d.Additional, d.References = d.Location && s.sent.Location, s.sent.Additional, d.References && s.sent.References
		d.setBody(r, content, dialog.Local, dialog.Transport)
	}
}

// latest returns a copy of the call's failover, with the latest location.
func (c *Call) latest() *failover {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := *c.failover
	e.Emergency = c.emergency
	return &e
}
