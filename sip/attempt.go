package sip

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

const (
	// tryingTimeout bounds the wait after a 100 Trying while another target or route remains. A carrier may take
	// seconds to ring.
	tryingTimeout = 10 * time.Second
	// provisionalTimeout bounds the wait for the next response when a ringing call's connection has closed, or when the
	// last target has sent only a 100. A PSAP that still has the call sends a provisional response every minute (RFC
	// 3261 §13.3.1.1).
	provisionalTimeout = 70 * time.Second
	// reportSilenceAfter is how long a target may be silent before the observer gets [Retrying]. It matters only if no
	// failover comes first.
	reportSilenceAfter = failoverTimeout + roundPause
	// afterClose is how long to wait after a connection has closed, so that a response which arrived just before is
	// still processed.
	afterClose = 50 * time.Millisecond
	maxForks   = 16
)

var errSilent, errNoSDP = errors.New("silent"), errors.New("answered without usable SDP")

// send sends the draft to one target. If the target rejects it in a way that [draft.amend] can fix, send amends it and
// tries again. It also reconnects once if an existing connection turns out to be dead.
func (d *draft) send(ctx context.Context, to sipnet.Target, within targetTimeouts) error {
	local, err := d.agent.local(to)
	for redialled := false; err == nil; {
		started := time.Now()
		connectCtx, cancel := context.WithTimeout(ctx, within.connect)
		t := &attempt{draft: d, local: local, early: map[string]*session{}}
		slow := d.agent.afterFunc(reportSilenceAfter, func() { d.observer.Progress(Retrying) })
		t.path, err = d.agent.stack.Connect(connectCtx, to)
		slow.Stop()
		cancel()
		if err != nil {
			break
		}
		err = t.run(ctx, within.answer-time.Since(started), within.last)
		refused, isRefusal := errors.AsType[refusal](err)
		switch {
		case isRefusal && d.amend(refused.Response):
			within.answer = max(within.answer, failoverTimeout)
		case errors.Is(err, errConnectionLost) && t.path.Reused && !t.proceeding && !redialled:
			redialled = true
			within.answer -= time.Since(started)
		default:
			return err
		}
		err = nil
	}
	return err
}

// attempt is one client transaction of a [failover]: one INVITE or MESSAGE to one target.
type attempt struct {
	*draft
	path       *sipnet.Path
	local      netip.AddrPort
	leg        Leg // nil for a MESSAGE
	request    *sipmsg.Request
	tx         *sipnet.Client
	proceeding bool
	negotiated bool
	early      map[string]*session // by remote tag

	mu       sync.Mutex
	answered map[string]*session // by remote tag; only the first becomes the call
}

// run sends the request and processes its responses. last says that no other target or route remains.
func (t *attempt) run(ctx context.Context, timeout time.Duration, last bool) (err error) {
	var offer []byte
	if t.media != nil {
		t.leg = t.media.NewLeg(t.legOptions())
		offer = t.leg.Offer()
		finished := t.agent.trackInvite(dialogID{callID: t.callID, localTag: t.tag})
		defer finished()
	}
	t.request = t.compose(t.path.Target, t.local, offer)
	t.mu.Lock() // A retransmitted 2xx must wait until the first has been processed.
	defer t.mu.Unlock()
	t.tx, err = t.path.Request(t.request, t.repeated)
	if err != nil {
		return errors.Join(errConnectionLost, err)
	}
	response, err := t.await(ctx, timeout, last)
	switch {
	case err != nil:
		t.agent.spawn(t.abandon)
	case !response.IsSuccess():
		err = refusal{response}
	case t.leg != nil:
		err = t.accept(response, last)
	}
	for _, s := range t.early {
		s.setTimer(0, 0, false) // An UPDATE may have started the session timer.
		s.forget()
	}
	if err != nil && t.leg != nil {
		t.leg.Drop()
	}
	return err
}

func (t *attempt) legOptions() LegOptions {
	policy, peer := t.route.SRTP, t.path.Address.Addr().WithZone("")
	t.optionalKeys = t.optionalKeys && (policy == offered || t.path.Transport == sipnet.TLS)
	return LegOptions{
		Local: t.local.Addr(), Sources: append(slices.Clone(t.route.MediaFrom), netip.PrefixFrom(peer, peer.BitLen())),
		Plain: t.plainMedia, Loopback: t.IsTest() && t.route.Number == "" && !t.plainMedia, RequireSRTP: policy == required,
		OfferSRTP: policy == required || t.optionalKeys,
	}
}

// await returns the final response. timeout applies to the first response. Once the call rings, await waits until ctx ends.
func (t *attempt) await(ctx context.Context, timeout time.Duration, last bool) (*sipmsg.Response, error) {
	var (
		giveUp, slow = time.After(timeout), time.After(reportSilenceAfter)
		why          = errSilent
		lost         = t.path.Lost()
		ringing      bool
	)
	for {
		select {
		case response := <-t.tx.Responses():
			t.reportLocationErrors(response)
			if !response.IsProvisional() {
				return response, nil
			}
			slow = nil
			switch {
			case response.StatusCode > sipmsg.StatusTrying && t.leg != nil:
				giveUp, ringing = nil, true
				if errors.Is(why, errConnectionLost) {
					giveUp = time.After(provisionalTimeout)
				}
				t.progress(response)
			case !t.proceeding && !last:
				giveUp = time.After(tryingTimeout)
			case !t.proceeding:
				giveUp = time.After(provisionalTimeout)
			}
			t.proceeding = true
		case <-lost:
			// The answer may come over a new connection (RFC 3261 §18.2.2), if the peer is still there.
			lost, why, giveUp = nil, errConnectionLost, time.After(afterClose)
			if ringing && t.agent.reachable(ctx, t.path.Target) {
				giveUp = time.After(provisionalTimeout)
			}
		case <-slow:
			t.observer.Progress(Retrying)
		case <-giveUp:
			return nil, why
		case <-t.tx.Done():
			return nil, errors.Join(errSilent, t.tx.Err())
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (a *Agent) reachable(ctx context.Context, t sipnet.Target) bool {
	ctx, cancel := context.WithTimeout(ctx, failoverTimeout/2)
	defer cancel()
	_, err := a.stack.Connect(ctx, t)
	return err == nil
}

// reportLocationErrors reports the error headers that may accompany even a successful response (RFC 6442 §4.4, RFC 8876
// §5.2).
func (t *attempt) reportLocationErrors(response *sipmsg.Response) {
	for _, name := range []string{"Geolocation-Error", "AlertMsg-Error"} {
		if locationError := value(response, name); locationError != "" && response.StatusCode < 300 {
			t.agent.config.Trouble(LocationRefused, fmt.Sprintf("%s took a call, but said %s: %.100q; ask the PSAP why it rejects the location", t.route, name, locationError))
		}
	}
}

func (t *attempt) newSession(response *sipmsg.Response) *session {
	return t.agent.newSession(t.call, callingDialog(t.request, response, t.local, t.path.Target), t.leg, t.route)
}

// progress processes a provisional response above 100: it creates the early dialog, sends a PRACK if required, and
// starts early media.
func (t *attempt) progress(response *sipmsg.Response) {
	tag := remoteTag(response)
	s := t.early[tag]
	if s == nil && tag != "" && len(t.early) < maxForks {
		s = t.newSession(response)
		t.early[tag] = s
		s.register()
	}
	if sequence, err := strconv.ParseUint(value(response, "RSeq"), 10, 32); err == nil && s != nil && hasValue(response, "Require", reliable) {
		if !s.acknowledgeProvisional(uint32(sequence), t.cseq) {
			return
		}
	}
	// In a transfer the caller stays with the first PSAP until the second has answered.
	if t.negotiate(response) && t.referTo == nil {
		t.leg.Use()
	}
	if response.StatusCode == sipmsg.StatusQueued {
		t.observer.Progress(Queued)
	} else {
		t.observer.Progress(Ringing)
	}
}

// negotiate passes a response's SDP answer to the leg, and reports whether the leg has a usable answer.
func (t *attempt) negotiate(response *sipmsg.Response) bool {
	answer := sdpOf(response)
	if early := t.early[remoteTag(response)]; early != nil {
		switch {
		case early.renegotiated.Load(): // After an UPDATE, a repeated answer is out of date (RFC 6337 §3.1).
			t.negotiated = true
			return true
		case answer != nil:
			early.answer = answer
		case response.IsSuccess(): // Another fork may have changed the leg since this one answered.
			answer = early.answer
		}
	}
	accepted := answer != nil && t.leg.Accept(answer) == nil
	t.negotiated = t.negotiated || accepted
	return accepted
}

// confirmed returns the session for a 2xx. It continues the CSeq numbers of the early dialog, if there was one. The
// caller holds t.mu.
func (t *attempt) confirmed(response *sipmsg.Response) *session {
	tag := remoteTag(response)
	s := t.newSession(response)
	if early := t.early[tag]; early != nil {
		was := early.state()
		s.dialog.LocalCSeq, s.dialog.RemoteCSeq = was.LocalCSeq, was.RemoteCSeq
	}
	if t.answered == nil {
		t.answered = map[string]*session{}
	}
	t.answered[tag] = s
	return s
}

// accept makes the dialog of the first 2xx the call's. An answer without usable SDP is accepted only from the last
// target.
func (t *attempt) accept(response *sipmsg.Response, last bool) error {
	t.negotiate(response)
	if !t.negotiated && !last {
		t.rejectAnswer(response)
		return errNoSDP
	} else if !t.negotiated {
		// Keep the call: the PSAP has the location, and may still fix the media with an offer of its own.
		t.agent.config.Trouble(NoMedia, t.route.String()+" answered a call without usable SDP: ask the PSAP or carrier which codecs and SRTP settings it needs")
	}
	s := t.confirmed(response)
	s.allowsUpdate, s.sent = hasValue(response, "Allow", "UPDATE"), t.Sent
	s.register()
	t.call.adopt(s)
	s.setTimerFromResponse(response, t.minimum)
	t.request.SetBody(nil) // The body is a third of a call's memory, and the transaction would keep it even after a hang-up.
	t.agent.spawn(s.acknowledgement(t.request))
	t.agent.config.Log.Info("call answered", "call", t.Incident, "route", t.route.String(), "via", t.path.String())
	return nil
}

// repeated handles a 2xx after the first. It acknowledges a retransmission again. It ends the dialog of another fork,
// because the caller must not be connected to two PSAPs.
func (t *attempt) repeated(response *sipmsg.Response) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := t.answered[remoteTag(response)]; s != nil {
		t.agent.spawn(s.acknowledgement(t.request))
	} else if len(t.answered) < maxForks {
		t.rejectAnswer(response)
	}
}

// rejectAnswer acknowledges a 2xx and hangs up at once. The caller holds t.mu.
func (t *attempt) rejectAnswer(response *sipmsg.Response) {
	s := t.confirmed(response)
	t.agent.spawn(s.acknowledgement(t.request))
	s.hangUp()
}

// abandon cancels the INVITE, which is allowed only after a provisional answer
// (RFC 3261 §9.1), and hangs up on a 2xx that crosses the CANCEL.
func (t *attempt) abandon() {
	deadline := time.After(64 * sipmsg.T1)
	for cancelled := false; t.leg != nil; {
		if t.proceeding && !cancelled {
			cancelled = true
			t.agent.spawn(t.cancel)
		}
		select {
		case response := <-t.tx.Responses():
			if response.IsSuccess() {
				t.repeated(response)
			}
			t.proceeding = true
			if response.IsProvisional() {
				continue
			}
			return
		case <-t.tx.Done():
		case <-deadline:
		}
		break
	}
	t.tx.Terminate()
}

func (t *attempt) cancel() {
	invite := t.request.Clone()
	cancel := newRequest(sipmsg.CANCEL, invite.Recipient, invite.CallID().Value(), invite.CSeq().SeqNo, invite.From(), invite.To())
	cancel.PrependHeader(invite.Via())
	if route := invite.Route(); route != nil {
		cancel.AppendHeader(route)
	}
	cancel.SetBody(nil)
	if path, err := t.agent.stack.Connect(t.agent.ctx, t.path.Target); err == nil {
		_, _ = transact(t.agent.ctx, path, cancel, nil) // The response to the INVITE shows the outcome.
	}
}
