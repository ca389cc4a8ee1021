package sip

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"

	sipmsg "github.com/emiago/sipgo/sip"
)

// serveRefer transfers the call to the URI that the PSAP names (RFC 3515; RFC 6881 ED-64). The new PSAP gets the same
// location and data.
func (s *session) serveRefer(request *sipmsg.Request, tx *sipmsg.ServerTx) {
	c := s.call
	next, route, err := s.referral(request)
	if err != nil {
		respond(tx, sipmsg.StatusBadRequest, "Bad Refer-To")
		return
	}
	var allowed, busy bool
	c.locked(func() {
		// A test must never be transferred to a peer that does not know that it is a test.
		allowed, busy = c.session == s && !c.failover.IsTest(), c.transferring
		c.transferring = busy || allowed
	})
	switch {
	case !allowed:
		respond(tx, sipmsg.StatusForbidden, "Forbidden")
	case busy:
		respond(tx, sipmsg.StatusRequestPending, "Request Pending")
	default:
		respond(tx, sipmsg.StatusAccepted, "Accepted", sipmsg.NewHeader("Contact", "<"+s.state().Contact+">"))
		s.agent.spawn(func() { s.transfer(next, route, request.CSeq().SeqNo) })
	}
}

func (s *session) referral(refer *sipmsg.Request) (*failover, Route, error) {
	target, ok := addressIn(refer, "Refer-To", "r")
	if !ok {
		return nil, Route{}, errors.New("no Refer-To")
	}
	next := *s.call.latest()
	next.observer, next.referral = unobserved{}, nil
	for _, header := range target.Headers {
		// Of the headers that a URI can ask for, only Replaces is safe, and joining a conference needs it.
		replaces, err := url.PathUnescape(header.V)
		if strings.EqualFold(header.K, "Replaces") && err == nil && !strings.ContainsFunc(replaces, unicode.IsControl) {
			next.referral = append(next.referral, sipmsg.NewHeader("Replaces", replaces))
		}
	}
	if by := refer.ReferredBy(); by != nil {
		next.referral = append(next.referral, sipmsg.NewHeader("Referred-By", by.Value()))
	}
	target.Headers = nil
	target.UriParams.Remove("method")
	next.referTo = &target
	if _, ok := parseURI(target.String()); !ok {
		return nil, Route{}, errors.New("not a URI that can be called")
	}
	// A number or a service URN can be reached only through the current route. So can everything behind a carrier's
	// trunk.
	if !isSIP(target) || s.route.isTrunk() {
		if s.route.uri.Host == "" {
			return nil, Route{}, errors.New("a callback has no route")
		}
		return &next, s.route, nil
	}
	route, err := ParseRoute(target.String())
	return &next, s.route.redirectedTo(route), err
}

// addressIn parses an address header under its full name or its compact name, which sipgo does not know.
func addressIn(m message, name, compact string) (uri sipmsg.Uri, ok bool) {
	headers := slices.Concat(m.GetHeaders(name), m.GetHeaders(compact))
	if len(headers) == 0 {
		return uri, false
	}
	_, err := sipmsg.ParseAddressValue(headers[0].Value(), &uri, new(sipmsg.HeaderParams))
	return uri, err == nil
}

// transfer calls the new PSAP, and reports the outcome to the old one. id is the CSeq of the REFER.
func (s *session) transfer(next *failover, route Route, id uint32) {
	c := s.call
	err := s.callTransferTarget(next, route, id)
	outcome, progress := "200 OK", Transferred
	if refused, ok := errors.AsType[refusal](err); ok {
		outcome, progress = fmt.Sprint(refused.StatusCode, " Refused"), TransferFailed
	} else if err != nil {
		outcome, progress = "503 Service Unavailable", TransferFailed
	}
	c.failover.observer.Progress(progress)
	s.notify(id, "terminated;reason=noresource", outcome)
	if err == nil {
		s.hangUp()
	}
}

func (s *session) callTransferTarget(next *failover, route Route, id uint32) error {
	c, succeeded := s.call, false
	defer func() { c.endTransfer(succeeded) }() // After a panic, no BYE could otherwise end the call.
	c.failover.observer.Progress(Transferring)
	s.notify(id, "active;expires=3600", "100 Trying")
	err := next.tryObservedRoute(c.ctx, route, routeTimeouts{timeout: 4 * failoverTimeout})
	succeeded = err == nil
	return err
}

// endTransfer ends the call if its current session has ended, which [Call.ended] ignores during a transfer.
func (c *Call) endTransfer(succeeded bool) {
	c.locked(func() { c.transferring = false })
	switch {
	case !c.current().hasEnded():
	case succeeded:
		c.end(ErrHungUp)
	default:
		c.end(ErrExpired)
	}
}

func (s *session) hasEnded() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ended
}

// notify reports the progress of a transfer (RFC 3515 §2.4.4). It waits at most T1 for the response.
func (s *session) notify(id uint32, state, status string) {
	if s.hasEnded() {
		return
	}
	sent := make(chan struct{})
	s.agent.spawn(func() {
		defer close(sent)
		// The transfer continues whether or not the PSAP accepts the NOTIFY.
		_, _ = s.exchange(s.agent.ctx, sipmsg.NOTIFY, func(r *sipmsg.Request) {
			addHeader(r, "Event", fmt.Sprint("refer;id=", id))
			addHeader(r, "Subscription-State", state)
			setParts(r, part{contentType: "message/sipfrag;version=2.0", content: []byte("SIP/2.0 " + status + "\r\n")})
		})
	})
	select {
	case <-sent:
	case <-time.After(sipmsg.T1):
	}
}

type unobserved struct{}

func (unobserved) Progress(Progress) {}
func (unobserved) Message(string)    {}
