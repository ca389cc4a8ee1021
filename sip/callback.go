package sip

import (
	"errors"
	"net/netip"
	"sync"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

// Refusal is the status with which a callback or a text is refused.
type Refusal int

// The refusals.
const (
	// TryAnother sends the caller to its next route, or the next address of the same name (RFC 3263 §4.3).
	TryAnother    Refusal = sipmsg.StatusServiceUnavailable
	NotFound      Refusal = sipmsg.StatusNotFound
	Unavailable   Refusal = sipmsg.StatusTemporarilyUnavailable
	Busy          Refusal = sipmsg.StatusBusyHere
	NotAcceptable Refusal = sipmsg.StatusNotAcceptableHere

	terminated Refusal = sipmsg.StatusRequestTerminated
)

var refusalPhrases = map[Refusal]string{
	NotFound: "Not Found", Unavailable: "Temporarily Unavailable", Busy: "Busy Here", NotAcceptable: "Not Acceptable Here",
	TryAnother: "Service Unavailable", terminated: "Request Terminated",
}

var errCancelled = errors.New("the caller has cancelled")

// Incoming is a callback that has yet to be answered. Only [Config.Callback]'s goroutine may use it.
type Incoming struct {
	Callee

	agent     *Agent
	dialog    Dialog
	session   *session // once it is taken up
	tx        *sipmsg.ServerTx
	cancelled chan struct{}
	cancel    func()
	refusal   Refusal
	answered  bool
}

func (a *Agent) serveCallback(invite *sipmsg.Request, tx *sipmsg.ServerTx, from sipnet.Target) {
	if !acceptsInterval(invite, tx) {
		return
	}
	local, err := a.local(from)
	if err != nil {
		local = a.Address()
	}
	contact := a.contact(invite.Recipient.User, local, from.Transport)
	in := &Incoming{
		Callee: a.calleeOf(invite, from.Address.Addr()), agent: a, dialog: calledDialog(invite, contact, local, from),
		tx: tx, cancelled: make(chan struct{}), refusal: NotFound,
	}
	respond(tx, sipmsg.StatusTrying, "Trying")
	// In the request itself, so that the 487 which sipgo makes has our tag too.
	invite.To().Params.Add("tag", in.dialog.LocalTag)
	in.cancel = sync.OnceFunc(func() { close(in.cancelled) })
	if !tx.OnCancel(func(*sipmsg.Request) { in.cancel() }) || !tx.OnTerminate(func(string, error) { in.cancel() }) {
		in.cancel()
	}
	a.spawn(func() {
		defer in.finish()
		if a.config.Callback != nil {
			a.config.Callback(in)
		}
	})
}

func (in *Incoming) finish() {
	if in.isCancelled() {
		in.refusal = terminated
	}
	if s := in.session; s != nil {
		if s.stopRinging(); !in.answered {
			s.end(errCancelled)
			s.forget()
		}
	}
	if !in.answered {
		respond(in.tx, int(in.refusal), refusalPhrases[in.refusal])
	}
}

func (in *Incoming) isCancelled() bool {
	select {
	case <-in.cancelled:
		return true
	default:
		return false
	}
}

// Offer returns the PSAP's SDP offer, or nil if it made none.
func (in *Incoming) Offer() []byte { return sdpOf(in.tx.Origin()) }

// Cancelled is closed if the PSAP gives up before the answer.
func (in *Incoming) Cancelled() <-chan struct{} { return in.cancelled }

// TakeUp gives the callback what it needs to ring and be answered. A transfer passes e on.
func (in *Incoming) TakeUp(e Emergency, media Media, observer Observer) error {
	errand, err := in.agent.newErrand(e, observer)
	if err != nil {
		return err
	}
	peer := in.dialog.Peer.Addr().WithZone("")
	route := in.agent.health.routeAt(in.dialog.Peer.Addr())
	leg := media.NewLeg(LegOptions{
		Local: in.dialog.Local.Addr(), Sources: append(in.agent.health.mediaSources(), netip.PrefixFrom(peer, peer.BitLen())),
		RequireSRTP: route.SRTP == required,
		OfferSRTP:   route.SRTP == required || route.SRTP == offered || route.SRTP == "" && in.dialog.Transport == sipnet.TLS,
	})
	in.session = in.agent.newSession(errand.newCall(media), in.dialog, leg, route)
	in.session.sent = errand.newDraft(route).Sent
	in.session.onBye = in.cancel // which a caller may send in place of a CANCEL (RFC 3261 §15)
	in.session.allowsUpdate = lists(in.tx.Origin(), "Allow", "UPDATE")
	return nil
}

// Ring tells the PSAP that the terminal is ringing, and may be repeated. It must follow TakeUp.
func (in *Incoming) Ring() { in.session.ring(in.tx) }

// Answer accepts the call. It must follow TakeUp, and fails if the PSAP has cancelled or its offer will not do.
func (in *Incoming) Answer() (*Call, error) {
	s := in.session
	response, err := s.accepting(in.tx.Origin())
	if err != nil {
		in.refusal = NotAcceptable
		return nil, err
	}
	in.refusal = Unavailable
	s.stopRinging()
	s.register()
	s.call.adopt(s)
	if in.isCancelled() {
		return nil, errCancelled
	}
	if err := s.confirm(in.tx, response); err != nil {
		return nil, err
	}
	in.answered = true
	return s.call, nil
}

// Refuse ends the call once Callback returns, unless it has been cancelled already.
func (in *Incoming) Refuse(why Refusal) { in.refusal = why }
