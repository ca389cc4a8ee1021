package sip

import (
	"errors"
	"net/netip"
	"sync"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

// Refusal is the SIP status code with which a callback or a text is rejected.
type Refusal int

// The refusals.
const (
	// TryAnother makes the sender try its next route, or the next address of the same name (RFC 3263 §4.3).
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

// Incoming is a callback that has not been answered yet. Only the goroutine that runs [Config.Callback] may use it.
type Incoming struct {
	Callee

	agent     *Agent
	dialog    Dialog
	session   *session // nil until TakeUp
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
	// The tag is added to the request itself, so that the 487 that sipgo generates has it too.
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

// finish sends the refusal and cleans up, unless the call was answered.
func (in *Incoming) finish() {
	if in.isCancelled() {
		in.refusal = terminated
	}
	if s := in.session; s != nil {
		s.stopRinging()
		if !in.answered {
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

// Cancelled is closed if the PSAP cancels the call before it is answered.
func (in *Incoming) Cancelled() <-chan struct{} { return in.cancelled }

// TakeUp prepares the callback for [Incoming.Ring] and [Incoming.Answer]. If the PSAP later transfers the call, e is
// sent to the next PSAP.
func (in *Incoming) TakeUp(e Emergency, media Media, observer Observer) error {
	failover, err := in.agent.newFailover(e, observer)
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
	in.session = in.agent.newSession(failover.newCall(media), in.dialog, leg, route)
	in.session.sent = failover.newDraft(route).Sent
	in.session.onBye = in.cancel // A caller may send a BYE instead of a CANCEL (RFC 3261 §15).
	in.session.allowsUpdate = hasValue(in.tx.Origin(), "Allow", "UPDATE")
	return nil
}

// Ring sends a 180 Ringing. It must follow TakeUp, and may be repeated.
func (in *Incoming) Ring() { in.session.ring(in.tx) }

// Answer accepts the call. It must follow TakeUp. It fails if the PSAP has cancelled, or if its SDP offer is unusable.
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

// Refuse sets the status with which the call is rejected when [Config.Callback] returns. A cancelled call gets 487
// instead.
func (in *Incoming) Refuse(why Refusal) { in.refusal = why }
