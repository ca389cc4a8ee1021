package sip

import (
	"context"
	"errors"
	"regexp"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/ecrit/pidf"
)

// What an agent needs whose peers are phones (see [Config.Phones]).

// Request returns the INVITE or the MESSAGE, which must not be changed.
func (c Callee) Request() *sipmsg.Request { return c.request }

// Location returns the INVITE's PIDF-LO, or nil.
func (in *Incoming) Location() []byte {
	document, _ := find(in.tx.Origin(), pidfType)
	return document[:min(len(document), pidf.MaxSize)]
}

// Play lets media flow before the answer, if the INVITE allows that. It must follow TakeUp.
func (in *Incoming) Play() {
	s, offer := in.session, in.Offer()
	if offer == nil || lists(in.tx.Origin(), "Require", reliable) {
		return
	}
	if answer, err := s.leg.Answer(offer); err == nil {
		s.register()
		s.leg.Use()
		_ = in.tx.Respond(s.response(in.tx.Origin(), sipmsg.StatusSessionInProgress, "Session Progress", answer)) // as for Ring
	}
}

// Phone is where a phone can be reached.
type Phone struct {
	Via Route // the next hop
	// URIs are tried until it knows one. A phone that has restarted may have forgotten its Contact.
	URIs []Route
}

// Ring passes a PSAP's callback on to a phone, once. The phone sees it come from e's CallbackNumber.
func (a *Agent) Ring(ctx context.Context, to Phone, e Emergency, media Media, observer Observer) (*Call, error) {
	errand, err := a.newErrand(e, observer)
	if err != nil {
		return nil, err
	}
	c := errand.newCall(media)
	if err := errand.reach(ctx, to); err != nil {
		c.end(err)
		return nil, err
	}
	return c, nil
}

// Tell passes a PSAP's text on to a phone, outside any call.
func (a *Agent) Tell(ctx context.Context, to Phone, e Emergency, text string) error {
	errand, err := a.newErrand(e, unobserved{})
	if err != nil {
		return err
	}
	errand.content = []part{textPart(text)}
	return errand.reach(ctx, to)
}

// reach says nothing of the caller's place, and follows no redirection: a callback is for this phone alone.
func (e *errand) reach(ctx context.Context, to Phone) error {
	err := errors.New("the phone has no URI")
	for _, uri := range to.URIs {
		e.referTo = &uri.uri
		err = e.tryRoute(ctx, to.Via, patience{budget: giveWay, alone: true}, func() *draft {
			d := e.newDraft(to.Via)
			d.Sent, d.redirects = Sent{}, maxRedirects
			return d
		})
		if refused, ok := errors.AsType[refusal](err); !ok || refused.StatusCode != sipmsg.StatusNotFound {
			break
		}
	}
	return err
}

// KeyObserver is an [Observer] that also takes the keys which a peer sends in INFO requests.
type KeyObserver interface{ Key(digit byte) }

// signalledKey is in a body of the type application/dtmf-relay, which no RFC defines and most phones can send.
var signalledKey = regexp.MustCompile(`(?im)^Signal *= *([0-9A-D*#]|1[0-5])\s*$`)

func (s *session) serveInfo(request *sipmsg.Request, tx *sipmsg.ServerTx) {
	observer, takesKeys := s.call.errand.observer.(KeyObserver)
	if !takesKeys || s.agent.config.Phones == nil {
		notAllowed(tx)
		return
	}
	body, _ := find(request, "application/dtmf-relay")
	if found := signalledKey.FindSubmatch(body); found != nil && len(found[1]) == 1 {
		observer.Key(found[1][0])
	} else if found != nil {
		observer.Key("*#ABCD"[found[1][1]-'0']) // by their event codes, from 10
	}
	respond(tx, sipmsg.StatusOK, "OK")
}
