package sip

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

// Saved is an answered call as plain data, from which any agent can resume it. It includes the SRTP keys.
type Saved struct {
	Dialog Dialog    `json:"dialog"`
	Began  time.Time `json:"began"`
	Route  string    `json:"route,omitempty"`
	// Sent says which information about the caller the peer has accepted.
	Sent         Sent `json:"sent"`
	AllowsUpdate bool `json:"allows_update,omitempty"`
	// The session timer.
	Interval  time.Duration `json:"interval,omitempty"`
	Minimum   time.Duration `json:"minimum,omitempty"`
	Refreshed time.Time     `json:"refreshed,omitzero"`
	Refresher bool          `json:"refresher,omitempty"`

	Leg json.RawMessage `json:"leg"`
}

// Save returns the call's current state. Save it again after [Amended], and after the leg has changed.
func (c *Call) Save() Saved {
	s := c.current()
	saved := Saved{Dialog: s.state(), Began: s.began, Sent: s.sent, Leg: s.leg.Save()}
	if s.route.uri.Host != "" {
		saved.Route = s.route.String()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.timer
	saved.AllowsUpdate, saved.Interval, saved.Minimum, saved.Refreshed, saved.Refresher = s.allowsUpdate, t.interval, t.minimum, t.refreshed, t.ours
	return saved
}

// Resume restores a saved call without sending anything. If the call is [Call.Displaced], the peer receives nothing
// until [Call.Reclaim]. The call's route takes its profile from the route in routes that has the same URI.
func (a *Agent) Resume(saved Saved, routes []Route, e Emergency, media Media, observer Observer) (*Call, error) {
	failover, err := a.newFailover(e, observer)
	if err != nil {
		return nil, err
	}
	route, _ := ParseRoute(saved.Route) // A callback may have no route.
	if at := slices.IndexFunc(routes, func(r Route) bool { return r.String() == saved.Route }); at >= 0 {
		route = routes[at]
	}
	d := saved.Dialog
	local, err := a.local(sipnet.Target{Transport: d.Transport, Address: d.Peer})
	if err != nil {
		return nil, err
	}
	contact, _ := parseURI(d.Contact)
	contact = a.contact(contact.User, local, d.Transport)
	d.Local, d.Contact = local, contact.String()
	leg, err := media.ResumeLeg(saved.Leg, local.Addr())
	if err != nil {
		return nil, err
	}
	c := failover.newCall(media)
	s := a.newSession(c, d, leg, route)
	s.began, s.sent, s.allowsUpdate = saved.Began, saved.Sent, saved.AllowsUpdate
	s.displaced.Store(local != saved.Dialog.Local)
	s.advanceCSeq()
	s.setTimerFrom(saved.Refreshed, saved.Interval, saved.Minimum, saved.Refresher)
	c.adopt(s) // Adopt before registering, or a BYE could end the session but not the call.
	s.register()
	return c, nil
}

// advanceCSeq raises the local CSeq above any that another process may have used in the dialog since it was saved. Gaps
// are allowed (RFC 3261 §12.2.1.1), so the number is derived from the call's age, and rises faster than requests are
// ever sent.
func (s *session) advanceCSeq() {
	const step, margin = 20 * time.Millisecond, 16
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dialog.LocalCSeq = max(s.dialog.LocalCSeq, uint32(min(max(time.Since(s.began), 0), maxInterval)/step)) + margin
}

// Displaced reports whether the peer still has another agent's address for this call.
func (c *Call) Displaced() bool { return c.current().displaced.Load() }

// ErrGone means that the peer no longer has the dialog, or refuses to move it to this agent.
var ErrGone = errors.New("the dialog is gone")

// Reclaim moves the signalling and the media to this agent with a re-INVITE, which also carries the location.
func (c *Call) Reclaim(ctx context.Context) error {
	s := c.current()
	s.advanceCSeq()
	offer := func(setBody func(*sipmsg.Request, ...part)) (*sipmsg.Response, error) {
		response, err := s.modify(ctx, true, setBody)
		for err == nil && response.StatusCode == sipmsg.StatusRequestPending && pause(ctx, rand.N(sipmsg.T1)) {
			response, err = s.modify(ctx, true, setBody)
		}
		return response, err
	}
	response, err := offer(c.addLocation(s))
	// Retry with only SDP, because a PSAP that has called back has never shown that it accepts a multipart body.
	if err == nil && (s.sent.Location || s.sent.Additional) && mayBlameBody(response.StatusCode) {
		response, err = offer(onlySDP)
	}
	if err == nil && response.IsSuccess() {
		s.displaced.Store(false)
		return nil
	}
	gone := []int{sipmsg.StatusNotFound, sipmsg.StatusRequestTimeout, sipmsg.StatusCallTransactionDoesNotExists, sipmsg.StatusInternalServerError}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrGone, err)
	} else if c.Displaced() || slices.Contains(gone, response.StatusCode) {
		return fmt.Errorf("%w: %w", ErrGone, refusal{response})
	}
	return refusal{response}
}

func mayBlameBody(status int) bool {
	return slices.Contains([]int{
		sipmsg.StatusBadRequest, sipmsg.StatusRequestEntityTooLarge, sipmsg.StatusUnsupportedMediaType, statusBadLocation,
		sipmsg.StatusNotAcceptableHere, sipmsg.StatusInternalServerError, sipmsg.StatusMessageTooLarge,
	}, status)
}

// Release forgets the call without sending anything to the peer, so that another process can resume it.
func (c *Call) Release() {
	c.end(ErrHungUp)
	if s := c.current(); s.end(ErrHungUp) {
		s.forget()
	}
}
