package sip

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

// session is an active dialog. This file sends its requests, and serve.go answers the peer's.
type session struct {
	agent *Agent
	call  *Call
	leg   Leg
	route Route  // the route that it was made through; zero for a callback
	onBye func() // may be nil
	began time.Time
	sent  Sent
	// displaced says that the peer has another agent's address for this dialog.
	displaced atomic.Bool
	modifying chan struct{} // a semaphore, held during an outgoing UPDATE or re-INVITE
	// sending keeps outgoing requests in the order of their CSeq numbers.
	sending      sync.Mutex
	renegotiated atomic.Bool
	answer       []byte // the SDP answer of an early dialog; only its attempt uses it

	mu           sync.Mutex
	dialog       Dialog
	ended        bool
	allowsUpdate bool
	sentRSeq     int    // the RSeq of the last reliable 180 that was sent
	rseq         uint32 // of the last reliable provisional response that we acknowledged
	offering     bool   // an outgoing re-INVITE is in progress
	// unconfirmed is the 2xx to an incoming INVITE, until its ACK arrives. acknowledging is closed once the ACK for an
	// outgoing INVITE has been sent.
	unconfirmed   *confirmation
	acknowledging chan struct{}
	pracked       chan struct{} // closed by the PRACK for our 180
	timer         sessionTimer
}

type dialogID struct{ callID, localTag, remoteTag string }

func (a *Agent) newSession(call *Call, dialog Dialog, leg Leg, route Route) *session {
	return &session{agent: a, call: call, leg: leg, route: route, dialog: dialog, began: time.Now(), modifying: make(chan struct{}, 1)}
}

func (s *session) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *session) state() Dialog {
	s.mu.Lock()
	defer s.mu.Unlock()
	dialog := s.dialog
	dialog.RouteSet = slices.Clone(dialog.RouteSet)
	return dialog
}

func (s *session) id() dialogID {
	d := s.state()
	return dialogID{d.CallID, d.LocalTag, d.RemoteTag}
}

func (s *session) register() {
	id := s.id()
	s.agent.mu.Lock()
	defer s.agent.mu.Unlock()
	s.agent.sessions[id] = s
}

func (s *session) forget() {
	id := s.id()
	s.agent.mu.Lock()
	defer s.agent.mu.Unlock()
	if s.agent.sessions[id] == s {
		delete(s.agent.sessions, id)
	}
}

// end marks the session as ended, and reports whether it was still active. It sends nothing.
func (s *session) end(cause error) (wasActive bool) {
	s.locked(func() {
		wasActive = !s.ended
		s.ended = true
		s.timer.stop()
	})
	s.call.ended(s, cause)
	return wasActive
}

func (s *session) hangUp() { s.close(ErrHungUp) }

// close ends the session, and sends the BYE in the background.
func (s *session) close(cause error) {
	if !s.end(cause) {
		return
	}
	s.agent.spawn(func() {
		defer s.forget()
		if unconfirmed := s.pendingConfirmation(); unconfirmed != nil {
			<-unconfirmed.done // No BYE may be sent before the ACK has arrived (RFC 3261 §15).
		}
		if _, err := s.exchange(s.agent.ctx, sipmsg.BYE, func(*sipmsg.Request) {}); err != nil {
			s.agent.config.Log.Warn("the PSAP did not confirm a hang-up", "error", err)
		}
	})
}

// connect returns a path to the dialog's next hop. It prefers the connection that the peer called on, because some
// peers accept no other. It then tries the targets of the next hop's URI. Last it tries the address at which the dialog
// began, because a peer behind a NAT may have named an unreachable address.
func (s *session) connect(ctx context.Context, d Dialog) (*sipnet.Path, error) {
	flow, stack := sipnet.Target{Transport: d.Transport, Address: d.Peer, Name: d.PeerName}, s.agent.stack
	if d.Called && stack.Connected(flow) {
		return stack.Connect(ctx, flow)
	}
	var targets []sipnet.Target
	if next, ok := d.nextHop(); ok {
		transports := []string{cmp.Or(transportOf(next), d.Transport)}
		if transportOf(next) == "" && d.Transport != sipnet.UDP {
			transports = append(transports, sipnet.UDP)
		}
		lookupCtx, cancel := context.WithTimeout(ctx, failoverTimeout)
		targets, _ = s.agent.resolver.Locate(lookupCtx, next.Host, uint16(next.Port), transports) // If the lookup fails, flow remains.
		cancel()
	}
	unusable := func(t sipnet.Target) bool {
		if s.agent.config.Phones != nil {
			return t.Address.Addr() != d.Peer.Addr()
		}
		lacksTLS := s.route.TLS == required && t.Transport != sipnet.TLS
		behindNAT := t.Address.Addr().IsPrivate() && !d.Peer.Addr().IsPrivate() && !d.Peer.Addr().IsLoopback()
		return lacksTLS || behindNAT
	}
	targets = append(slices.DeleteFunc(targets, unusable), flow)
	// UDP never fails to connect, so unless the URI asks for it, it comes after the flow.
	if next, _ := d.nextHop(); transportOf(next) == "" {
		targets = silentLast(targets, func(t sipnet.Target) bool { return t.Transport != d.Transport })
	}
	var failures []error
	for _, t := range targets {
		if t.Transport == flow.Transport && t.Address == flow.Address {
			t = flow // Its certificate has been verified already.
		}
		connectCtx, cancel := context.WithTimeout(ctx, failoverTimeout)
		path, err := stack.Connect(connectCtx, t)
		cancel()
		if err == nil {
			return path, nil
		}
		failures = append(failures, err)
	}
	return nil, errors.Join(failures...)
}

// acknowledgement returns a function that sends the ACK for a 2xx to an INVITE. The session's next request waits until
// that function has run.
func (s *session) acknowledgement(invite *sipmsg.Request) func() {
	sent := make(chan struct{})
	s.locked(func() { s.acknowledging = sent })
	return func() {
		defer close(sent)
		d := s.state()
		path, err := s.connect(s.agent.ctx, d)
		if err == nil {
			ack := d.request(sipmsg.ACK, invite.CSeq().SeqNo)
			addVia(ack, d.Local, path.Transport)
			sipmsg.CopyHeaders("Authorization", invite, ack) // RFC 3261 §13.2.2.4
			sipmsg.CopyHeaders("Proxy-Authorization", invite, ack)
			err = path.Send(ack)
		}
		if err != nil {
			s.agent.config.Log.Warn("cannot acknowledge the PSAP's answer", "error", err)
		}
	}
}

// exchange sends a request within the dialog, and returns its final response.
func (s *session) exchange(ctx context.Context, method sipmsg.RequestMethod, fill func(*sipmsg.Request)) (*sipmsg.Response, error) {
	digestAuth := s.route.digestAuth()
	for redialled := false; ; {
		response, err := s.exchangeOnce(ctx, method, func(r *sipmsg.Request) {
			fill(r)
			digestAuth.sign(r)
		})
		if errors.Is(err, errConnectionLost) && !redialled {
			redialled = true
		} else if err != nil || !digestAuth.takeChallenge(response) {
			return response, err
		}
	}
}

func (s *session) exchangeOnce(ctx context.Context, method sipmsg.RequestMethod, fill func(*sipmsg.Request)) (*sipmsg.Response, error) {
	s.sending.Lock()
	// Requests are sent one at a time. The lock is released after T1, so that a slow response cannot delay a BYE.
	release := sync.OnceFunc(s.sending.Unlock)
	defer release()
	defer time.AfterFunc(sipmsg.T1, release).Stop()

	var (
		cseq          uint32
		acknowledging chan struct{}
	)
	s.locked(func() {
		s.dialog.LocalCSeq++
		cseq, acknowledging = s.dialog.LocalCSeq, s.acknowledging
	})
	if acknowledging != nil {
		<-acknowledging
	}
	d := s.state()
	path, err := s.connect(ctx, d)
	if err != nil {
		return nil, err
	}
	request := d.request(method, cseq)
	addVia(request, d.Local, path.Transport)
	addHeader(request, "Supported", timer)
	if method == sipmsg.INVITE || method == sipmsg.UPDATE || method == sipmsg.NOTIFY {
		addHeader(request, "Contact", "<"+d.Contact+">")
	}
	fill(request)
	response, err := transact(ctx, path, request, func(*sipmsg.Response) { s.agent.spawn(s.acknowledgement(request)) })
	if err == nil && request.IsInvite() && response.IsSuccess() {
		s.retarget(response.Contact())
		s.acknowledgement(request)()
	}
	return response, err
}

func (s *session) retarget(contact *sipmsg.ContactHeader) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dialog.retarget(contact)
}
