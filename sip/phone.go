package sip

import (
	"context"
	"errors"
	"regexp"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/ecrit/pidf"
)

// This file has what an agent needs when its peers are phones (see [Config.Phones]).

// Request returns the INVITE or the MESSAGE, which must not be changed.
func (c Callee) Request() *sipmsg.Request { return c.request }

// Location returns the INVITE's PIDF-LO, or nil.
func (in *Incoming) Location() []byte {
	document, _ := findPart(in.tx.Origin(), pidfType)
	return document[:min(len(document), pidf.MaxSize)]
}

// Play starts early media with a 183, if the INVITE has an offer and does not require 100rel. It must follow TakeUp.
func (in *Incoming) Play() {
	s, offer := in.session, in.Offer()
	if offer == nil || hasValue(in.tx.Origin(), "Require", reliable) {
		return
	}
	if answer, err := s.leg.Answer(offer); err == nil {
		s.register()
		s.leg.Use()
		_ = in.tx.Respond(s.response(in.tx.Origin(), sipmsg.StatusSessionInProgress, "Session Progress", answer)) // A failure ends the transaction, and so the call.
	}
}

// Phone is where a phone can be reached.
type Phone struct {
	Via Route // the next hop
	// URIs are tried in order until one does not give a 404. A phone that has restarted may have forgotten its Contact.
	URIs []Route
}

// Ring forwards a PSAP's callback to a phone, without retries. The phone sees e.CallbackNumber as the caller.
func (a *Agent) Ring(ctx context.Context, to Phone, e Emergency, media Media, observer Observer) (*Call, error) {
	failover, err := a.newFailover(e, observer)
	if err != nil {
		return nil, err
	}
	c := failover.newCall(media)
	if err := failover.tryPhone(ctx, to); err != nil {
		c.end(err)
		return nil, err
	}
	return c, nil
}

// Tell forwards a PSAP's text to a phone, outside any call.
func (a *Agent) Tell(ctx context.Context, to Phone, e Emergency, text string) error {
	failover, err := a.newFailover(e, unobserved{})
	if err != nil {
		return err
	}
	failover.content = []part{textPart(text)}
	return failover.tryPhone(ctx, to)
}

// tryPhone sends the request to a phone. It sends no location and follows no redirection, because a callback is for
// this phone alone.
func (f *failover) tryPhone(ctx context.Context, to Phone) error {
	err := errors.New("the phone has no URI")
	for _, uri := range to.URIs {
		f.referTo = &uri.uri
		err = f.tryRoute(ctx, to.Via, routeTimeouts{timeout: failoverTimeout, alone: true}, func() *draft {
			d := f.newDraft(to.Via)
			d.Sent, d.redirects = Sent{}, maxRedirects
			return d
		})
		if refused, ok := errors.AsType[refusal](err); !ok || refused.StatusCode != sipmsg.StatusNotFound {
			break
		}
	}
	return err
}

// KeyObserver is an [Observer] that also receives the DTMF digits that a phone sends in INFO requests.
type KeyObserver interface{ Key(digit byte) }

// signalledKey matches the digit in an application/dtmf-relay body. No RFC defines that type, but most phones can send
// it.
var signalledKey = regexp.MustCompile(`(?im)^Signal *= *([0-9A-D*#]|1[0-5])\s*$`)

func (s *session) serveInfo(request *sipmsg.Request, tx *sipmsg.ServerTx) {
	observer, takesKeys := s.call.failover.observer.(KeyObserver)
	if !takesKeys || s.agent.config.Phones == nil {
		notAllowed(tx)
		return
	}
	body, _ := findPart(request, "application/dtmf-relay")
	if found := signalledKey.FindSubmatch(body); found != nil && len(found[1]) == 1 {
		observer.Key(found[1][0])
	} else if found != nil {
		observer.Key("*#ABCD"[found[1][1]-'0']) // These are the event codes 10 to 15.
	}
	respond(tx, sipmsg.StatusOK, "OK")
}
