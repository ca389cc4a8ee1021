package sip

import (
	"context"
	"math/rand/v2"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"
)

// modify sends an UPDATE. It sends a re-INVITE instead if the peer does not support UPDATE, or if renew asks for a new
// SDP offer. Either request also refreshes the session (RFC 4028 §7.4). setBody is called with the SDP, if there is
// any.
func (s *session) modify(ctx context.Context, renew bool, setBody func(*sipmsg.Request, ...part)) (*sipmsg.Response, error) {
	select {
	case s.modifying <- struct{}{}:
		defer func() { <-s.modifying }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if unconfirmed := s.pendingConfirmation(); unconfirmed != nil { // Its ACK may hold the answer to our offer (RFC 3261 §14.1).
		select {
		case <-unconfirmed.done:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	response, err := s.modifyOnce(ctx, renew, setBody)
	if err == nil && response.CSeq().MethodName == sipmsg.UPDATE &&
		(response.StatusCode == sipmsg.StatusMethodNotAllowed || response.StatusCode == sipmsg.StatusNotImplemented) {
		s.locked(func() { s.allowsUpdate = false })
		return s.modifyOnce(ctx, renew, setBody)
	}
	return response, err
}

func (s *session) modifyOnce(ctx context.Context, renew bool, setBody func(*sipmsg.Request, ...part)) (*sipmsg.Response, error) {
	method, content := sipmsg.UPDATE, []part(nil)
	var current sessionTimer
	s.locked(func() {
		current = s.timer
		if renew || !s.allowsUpdate {
			method, s.offering = sipmsg.INVITE, true
		}
	})
	stopOffering := func() { s.locked(func() { s.offering = false }) }
	defer stopOffering() // After a panic, every offer of the peer's would otherwise get a 491.
	timed, asked, minimum := current.interval > 0, max(current.interval, current.minimum), current.minimum
	refresher := "uas" // A refresh keeps the present refresher (RFC 4028 §7.4).
	if current.ours {
		refresher = "uac"
	}
	if renew {
		content = []part{{contentType: sdpType, content: s.leg.Renew()}}
	} else if method == sipmsg.INVITE {
		content = []part{{contentType: sdpType, content: s.leg.Description()}}
	}
	response, err := s.exchange(ctx, method, func(r *sipmsg.Request) {
		if timed {
			addHeader(r, "Session-Expires", seconds(asked)+";refresher="+refresher)
		}
		if minimum > 0 {
			addHeader(r, "Min-SE", seconds(minimum))
		}
		if r.IsInvite() {
			addHeader(r, "Allow", allow)
		}
		setBody(r, content...)
	})
	stopOffering()
	if err == nil && response.IsSuccess() {
		if answer := sdpOf(response); answer != nil && method == sipmsg.INVITE {
			_ = s.leg.Accept(answer) // An unusable answer leaves the media unchanged.
		}
		s.setTimerFromResponse(response, minimum)
		s.call.failover.observer.Progress(Amended)
	}
	return response, err
}

func onlySDP(r *sipmsg.Request, content ...part) { setParts(r, content...) }

// glarePause is how long to wait after a 491 (RFC 3261 §14.1).
func (s *session) glarePause() time.Duration {
	if s.dialog.Called { // Called never changes, so it needs no lock.
		return rand.N(2 * time.Second)
	}
	return 2100*time.Millisecond + rand.N(2*time.Second)
}
