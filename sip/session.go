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

// session is a live dialog. This file sends its requests, and serve.go answers the peer's.
type session struct {
	agent *Agent
	call  *Call
	leg   Leg
	route Route  // that it was made through; zero for a callback
	onBye func() // may be nil
	began time.Time
	sent  Sent
	// displaced says that the peer has another agent's address for it.
	displaced atomic.Bool
	modifying chan struct{} // held by our UPDATE or re-INVITE
	// sending keeps our requests in the order of their numbers.
	sending      sync.Mutex
	renegotiated atomic.Bool
	answer       []byte // of an early dialog; only its attempt uses it

	mu           sync.Mutex
	dialog       Dialog
	ended        bool
	allowsUpdate bool
	rang         int    // how often we have, reliably
	rseq         uint32 // of the last reliable provisional response that we acknowledged
	offering     bool   // a re-INVITE of ours is under way
	// unconfirmed is our 2xx to an INVITE until its ACK comes, and acknowledging is ours to theirs until it has gone.
	unconfirmed   *confirmation
	acknowledging chan struct{}
	pracked       chan struct{} // closed by the PRACK for our 180
	timer         sessionTimer
}

type dialogID struct{ callID, localTag, remoteTag string }

func (a *Agent) newSession(call *Call, dialog Dialog, leg Leg, route Route) *session {
	return &session{agent: a, call: call, leg: leg, route: route, dialog: dialog, began: time.Now(), modifying: make(chan struct{}, 1)}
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

// end reports whether the session was still going.
func (s *session) end(cause error) bool {
	s.mu.Lock()
	going := !s.ended
	s.ended = true
	s.timer.stop()
	s.mu.Unlock()
	s.call.ended(s, cause)
	return going
}

func (s *session) hangUp() { s.close(ErrHungUp) }

func (s *session) close(cause error) {
	if !s.end(cause) {
		return
	}
	s.agent.spawn(func() {
		defer s.forget()
		s.mu.Lock()
		unconfirmed := s.unconfirmed
		s.mu.Unlock()
		if unconfirmed != nil {
			<-unconfirmed.done // no BYE before the ACK (RFC 3261 §15)
		}
		if _, err := s.exchange(s.agent.ctx, sipmsg.BYE, func(*sipmsg.Request) {}); err != nil {
			s.agent.config.Log.Warn("the PSAP did not confirm a hang-up", "error", err)
		}
	})
}

// connect finds a way to the dialog's next hop: the connection that the peer called us on,
// since some accept no other; then where its URI leads; and at last wherever the dialog began,
// since a peer behind a NAT may have named an address that we cannot reach.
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
		looking, cancel := context.WithTimeout(ctx, giveWay)
		targets, _ = s.agent.resolver.Locate(looking, next.Host, uint16(next.Port), transports) // the flow is left
		cancel()
	}
	unfit := func(t sipnet.Target) bool {
		if s.agent.config.Phones != nil {
			return t.Address.Addr() != d.Peer.Addr()
		}
		return s.route.TLS == required && t.Transport != sipnet.TLS || t.Address.Addr().IsPrivate() && !d.Peer.Addr().IsPrivate() && !d.Peer.Addr().IsLoopback()
	}
	targets = append(slices.DeleteFunc(targets, unfit), flow)
	// UDP never fails to connect, so unless the URI asks for it, it comes after the flow.
	if next, _ := d.nextHop(); transportOf(next) == "" {
		targets = silentLast(targets, func(t sipnet.Target) bool { return t.Transport != d.Transport })
	}
	var failures []error
	for _, t := range targets {
		if t.Transport == flow.Transport && t.Address == flow.Address {
			t = flow // whose certificate has been checked already
		}
		connecting, cancel := context.WithTimeout(ctx, giveWay)
		path, err := stack.Connect(connecting, t)
		if cancel(); err == nil {
			return path, nil
		}
		failures = append(failures, err)
	}
	return nil, errors.Join(failures...)
}

// acknowledgement returns what sends the ACK for a 2xx to an INVITE. Our next request waits for that.
func (s *session) acknowledgement(invite *sipmsg.Request) func() {
	sent := make(chan struct{})
	s.mu.Lock()
	s.acknowledging = sent
	s.mu.Unlock()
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
	authority := s.route.authority()
	for redialled := false; ; {
		response, err := s.exchangeOnce(ctx, method, func(r *sipmsg.Request) {
			fill(r)
			authority.sign(r)
		})
		if errors.Is(err, errConnectionLost) && !redialled {
			redialled = true
		} else if err != nil || !authority.learn(response) {
			return response, err
		}
	}
}

func (s *session) exchangeOnce(ctx context.Context, method sipmsg.RequestMethod, fill func(*sipmsg.Request)) (*sipmsg.Response, error) {
	s.sending.Lock()
	// Requests go one at a time. But one that is slow to be answered must not hold up a BYE.
	release := sync.OnceFunc(s.sending.Unlock)
	defer release()
	defer time.AfterFunc(sipmsg.T1, release).Stop()

	s.mu.Lock()
	s.dialog.LocalCSeq++
	cseq, acknowledging := s.dialog.LocalCSeq, s.acknowledging
	s.mu.Unlock()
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
