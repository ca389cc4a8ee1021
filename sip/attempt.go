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
	// tryingPatience is for a proxy that says 100 and then nothing, while another way is left. A carrier may take seconds.
	tryingPatience = 10 * time.Second
	// orphanPatience is for a call that rings on after its connection has closed. A PSAP that still has it
	// says so every minute (RFC 3261 §13.3.1.1).
	orphanPatience = 70 * time.Second
	// worryAfter is when the caller is told of a silence that no other route cuts short.
	worryAfter = giveWay + roundPause
	// afterClose lets a response that came before its connection closed get through.
	afterClose = 50 * time.Millisecond
	maxForks   = 16
)

var errSilent, errMute = errors.New("silent"), errors.New("answered without usable SDP")

// send gives the draft to one target, amending it for as long as that helps.
func (d *draft) send(ctx context.Context, to sipnet.Target, within steps) error {
	local, err := d.agent.local(to)
	for redialled := false; err == nil; {
		started := time.Now()
		connecting, cancel := context.WithTimeout(ctx, within.connect)
		t := &attempt{draft: d, local: local, early: map[string]*session{}}
		worry := time.AfterFunc(worryAfter, func() { d.observer.Progress(Retrying) })
		t.path, err = d.agent.stack.Connect(connecting, to)
		worry.Stop()
		if cancel(); err != nil {
			break
		}
		err = t.run(ctx, within.answer-time.Since(started), within.last)
		if refused, ok := errors.AsType[refusal](err); ok && d.amend(refused.Response) {
			err, within.answer = nil, max(within.answer, giveWay)
		} else if errors.Is(err, errConnectionLost) && t.path.Standing && !t.proceeding && !redialled {
			err, redialled, within.answer = nil, true, within.answer-time.Since(started)
		} else {
			break
		}
	}
	return err
}

// attempt is one transaction of an errand.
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
	answered map[string]*session // likewise; only the first is the call
}

func (t *attempt) run(ctx context.Context, patience time.Duration, last bool) (err error) {
	var offer []byte
	if t.media != nil {
		t.leg = t.media.NewLeg(t.legOptions())
		offer = t.leg.Offer()
		defer t.agent.invite(dialogID{callID: t.callID, localTag: t.tag})()
	}
	t.request = t.compose(t.path.Target, t.local, offer)
	t.mu.Lock() // a repeated 2xx must wait until the first has been dealt with
	defer t.mu.Unlock()
	if t.tx, err = t.path.Request(t.request, t.repeated); err != nil {
		return errors.Join(errConnectionLost, err)
	}
	response, err := t.await(ctx, patience, last)
	switch {
	case err != nil:
		t.agent.spawn(t.abandon)
	case !response.IsSuccess():
		err = refusal{response}
	case t.leg != nil:
		err = t.accept(response, last)
	}
	for _, s := range t.early {
		s.setTimer(0, 0, false) // an UPDATE may have started it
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

// await returns the final response. Once the call rings, it waits for as long as the caller does.
func (t *attempt) await(ctx context.Context, patience time.Duration, last bool) (*sipmsg.Response, error) {
	var (
		giveUp, worry = time.After(patience), time.After(worryAfter)
		why           = errSilent
		lost          = t.path.Lost()
		ringing       bool
	)
	for {
		select {
		case response := <-t.tx.Responses():
			t.heedComplaints(response)
			if !response.IsProvisional() {
				return response, nil
			}
			if worry = nil; response.StatusCode > sipmsg.StatusTrying && t.leg != nil {
				if giveUp, ringing = nil, true; errors.Is(why, errConnectionLost) {
					giveUp = time.After(orphanPatience)
				}
				t.progress(response)
			} else if !t.proceeding && !last {
				giveUp = time.After(tryingPatience)
			} else if !t.proceeding {
				giveUp = time.After(orphanPatience)
			}
			t.proceeding = true
		case <-lost:
			// The answer may come over a new connection (RFC 3261 §18.2.2), if the peer is still there.
			if lost, why, giveUp = nil, errConnectionLost, time.After(afterClose); ringing && t.agent.reachable(ctx, t.path.Target) {
				giveUp = time.After(orphanPatience)
			}
		case <-worry:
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
	ctx, cancel := context.WithTimeout(ctx, giveWay/2)
	defer cancel()
	_, err := a.stack.Connect(ctx, t)
	return err == nil
}

// heedComplaints passes on what may come with any response (RFC 6442 §4.4, RFC 8876 §5.2).
func (t *attempt) heedComplaints(response *sipmsg.Response) {
	for _, name := range []string{"Geolocation-Error", "AlertMsg-Error"} {
		if complaint := value(response, name); complaint != "" && response.StatusCode < 300 {
			t.agent.config.Trouble(LocationRefused, fmt.Sprintf("%s took a call, but said %s: %.100q", t.route, name, complaint))
		}
	}
}

func (t *attempt) newSession(response *sipmsg.Response) *session {
	return t.agent.newSession(t.call, callingDialog(t.request, response, t.local, t.path.Target), t.leg, t.route)
}

func (t *attempt) progress(response *sipmsg.Response) {
	tag := remoteTag(response)
	s := t.early[tag]
	if s == nil && tag != "" && len(t.early) < maxForks {
		s = t.newSession(response)
		t.early[tag] = s
		s.register()
	}
	if sequence, err := strconv.ParseUint(value(response, "RSeq"), 10, 32); err == nil && s != nil && lists(response, "Require", reliable) {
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

func (t *attempt) negotiate(response *sipmsg.Response) bool {
	answer := sdpOf(response)
	if early := t.early[remoteTag(response)]; early != nil {
		switch {
		case early.renegotiated.Load(): // after an UPDATE, a repeated answer is out of date (RFC 6337 §3.1)
			t.negotiated = true
			return true
		case answer != nil:
			early.answer = answer
		case response.IsSuccess(): // another fork may have had the leg since
			answer = early.answer
		}
	}
	accepted := answer != nil && t.leg.Accept(answer) == nil
	t.negotiated = t.negotiated || accepted
	return accepted
}

// confirmed returns the dialog of a 2xx, which carries on from the early one if there was any. It needs the lock.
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

func (t *attempt) accept(response *sipmsg.Response, last bool) error {
	if t.negotiate(response); !t.negotiated && !last {
		t.dismiss(response)
		return errMute
	} else if !t.negotiated {
		// The PSAP has the location, and may yet mend the media with an offer of its own.
		t.agent.config.Trouble(NoMedia, t.route.String()+" answered a call without usable SDP")
	}
	s := t.confirmed(response)
	s.allowsUpdate, s.sent = lists(response, "Allow", "UPDATE"), t.Sent
	s.register()
	t.call.adopt(s)
	s.timeAsAnswered(response, t.minimum)
	t.request.SetBody(nil) // a third of the call's memory, which the transaction would keep even after a hang-up
	t.agent.spawn(s.acknowledgement(t.request))
	t.agent.config.Log.Info("call answered", "call", t.Incident, "route", t.route.String(), "via", t.path.String())
	return nil
}

// repeated acknowledges a 2xx again, or ends the dialog of another: the caller must not get two PSAPs.
func (t *attempt) repeated(response *sipmsg.Response) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := t.answered[remoteTag(response)]; s != nil {
		t.agent.spawn(s.acknowledgement(t.request))
	} else if len(t.answered) < maxForks {
		t.dismiss(response)
	}
}

// dismiss needs the lock.
func (t *attempt) dismiss(response *sipmsg.Response) {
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
			if t.proceeding = true; response.IsProvisional() {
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
		_, _ = transact(t.agent.ctx, path, cancel, nil) // the INVITE's answer tells the outcome
	}
}
