package sip

import (
	"strings"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

// serve dispatches every incoming request.
func (a *Agent) serve(request *sipmsg.Request, tx *sipmsg.ServerTx, from sipnet.Target) {
	if a.config.Ready != nil {
		select {
		case <-a.config.Ready:
		case <-a.ctx.Done():
			return
		}
	}
	s, inDialog := a.sessionOf(request), request.To().Params.Has("tag")
	switch lacking := unsupported(request); {
	case request.IsAck():
		if s != nil {
			s.acknowledged(request)
		}
	case request.Method == sipmsg.SUBSCRIBE && len(lacking) == 0:
		a.serveSubscribe(request, tx, from)
	case request.IsCancel(), s == nil && (inDialog || request.Method == sipmsg.BYE):
		noSuchCall(tx)
	case len(lacking) > 0 && request.Method != sipmsg.BYE:
		respond(tx, sipmsg.StatusBadExtension, "Bad Extension", sipmsg.NewHeader("Unsupported", strings.Join(lacking, ", ")))
	case request.Method == sipmsg.OPTIONS:
		respond(tx, sipmsg.StatusOK, "OK", sipmsg.NewHeader("Allow", allow), sipmsg.NewHeader("Supported", supported), sipmsg.NewHeader("Accept", sdpType+", "+textType))
	case inDialog:
		s.serve(request, tx)
	case request.IsInvite():
		a.serveCallback(request, tx, from)
	case request.Method == sipmsg.MESSAGE:
		a.serveMessage(request, tx, a.calleeOf(request, from.Address.Addr()))
	case request.Method == sipmsg.REFER: // Only a PSAP that is in the call may transfer it.
		respond(tx, sipmsg.StatusForbidden, "Forbidden")
	default:
		notAllowed(tx)
	}
}

// sessionOf returns a request's session, or nil. A request can overtake the response that creates or confirms its
// dialog, so sessionOf waits briefly for an INVITE in progress. Rejecting the request would make the PSAP drop the
// call.
func (a *Agent) sessionOf(request *sipmsg.Request) *session {
	id := dialogID{request.CallID().Value(), request.To().Params.GetOr("tag", ""), request.From().Params.GetOr("tag", "")}
	s, inviteFinished := a.lookUpSession(id)
	needsAnswer := request.IsInvite() || request.Method == sipmsg.BYE || request.Method == sipmsg.REFER || value(request, "Session-Expires") != ""
	if inviteFinished == nil || s != nil && !needsAnswer {
		return s
	}
	select {
	case <-inviteFinished:
	case <-time.After(sipmsg.T1 / 2):
	}
	s, _ = a.lookUpSession(id)
	return s
}

// lookUpSession returns a dialog's session, and the channel of its INVITE if that is still in progress. Either may be nil.
func (a *Agent) lookUpSession(id dialogID) (_ *session, inviteFinished <-chan struct{}) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.sessions[id], a.inviting[dialogID{id.callID, id.localTag, ""}]
}

// trackInvite records an outgoing INVITE for [Agent.sessionOf], until finished is called.
func (a *Agent) trackInvite(id dialogID) (finished func()) {
	inviteFinished := make(chan struct{})
	a.mu.Lock()
	defer a.mu.Unlock()
	a.inviting[id] = inviteFinished
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.inviting, id)
		close(inviteFinished)
	}
}

func noSuchCall(tx *sipmsg.ServerTx) {
	respond(tx, sipmsg.StatusCallTransactionDoesNotExists, "Call/Transaction Does Not Exist")
}

func notAllowed(tx *sipmsg.ServerTx) {
	respond(tx, sipmsg.StatusMethodNotAllowed, "Method Not Allowed", sipmsg.NewHeader("Allow", allow))
}

// serve handles a request within the dialog.
func (s *session) serve(request *sipmsg.Request, tx *sipmsg.ServerTx) {
	cseq := request.CSeq().SeqNo
	var ended, repeated, inOrder bool
	s.locked(func() {
		ended = s.ended
		repeated = request.IsInvite() && s.unconfirmed != nil && cseq == s.unconfirmed.cseq
		inOrder = cseq >= s.dialog.RemoteCSeq
		s.dialog.RemoteCSeq = max(s.dialog.RemoteCSeq, cseq)
	})
	switch {
	case repeated:
		tx.Terminate()
	case !inOrder:
		respond(tx, sipmsg.StatusInternalServerError, "Out of Order")
	case request.Method == sipmsg.BYE:
		respond(tx, sipmsg.StatusOK, "OK")
		if s.onBye != nil {
			s.onBye()
		}
		if s.end(ErrHungUp) {
			s.forget()
		}
	case ended:
		noSuchCall(tx)
	case request.IsInvite(), request.Method == sipmsg.UPDATE:
		s.renegotiate(request, tx)
	case request.Method == sipmsg.PRACK:
		if s.stopRinging() || s.state().Called { // The 2xx may have overtaken the PRACK.
			respond(tx, sipmsg.StatusOK, "OK")
		} else {
			noSuchCall(tx)
		}
	case request.Method == sipmsg.INFO:
		s.serveInfo(request, tx)
	case request.Method == sipmsg.REFER && s.agent.config.Phones == nil:
		s.serveRefer(request, tx)
	case request.Method == sipmsg.MESSAGE:
		if text, ok := takeText(request, tx); ok {
			s.call.failover.observer.Message(text)
			respond(tx, sipmsg.StatusOK, "OK")
		}
	default:
		notAllowed(tx)
	}
}

// renegotiate answers a re-INVITE or an UPDATE: hold, a new address, other media, or only a refresh.
func (s *session) renegotiate(request *sipmsg.Request, tx *sipmsg.ServerTx) {
	var glare bool
	s.locked(func() { glare = s.offering && (request.IsInvite() || sdpOf(request) != nil) })
	if glare {
		respond(tx, sipmsg.StatusRequestPending, "Request Pending")
		return
	}
	if !acceptsInterval(request, tx) {
		return
	}
	response, err := s.accepting(request)
	if err != nil {
		respond(tx, sipmsg.StatusNotAcceptableHere, "Not Acceptable Here")
		return
	}
	s.retarget(request.Contact())
	if response.ContentType() != nil {
		s.renegotiated.Store(true)
	}
	// If sending fails, the peer retries or gives up.
	if request.IsInvite() {
		_ = s.confirm(tx, response)
	} else {
		_ = tx.Respond(response)
	}
	s.call.failover.observer.Progress(Amended)
}

// accepting builds the 2xx to an INVITE or UPDATE. It holds the SDP answer, or an offer if an INVITE had none.
func (s *session) accepting(request *sipmsg.Request) (*sipmsg.Response, error) {
	var sdp []byte
	if offer := sdpOf(request); offer != nil {
		var err error
		sdp, err = s.leg.Answer(offer)
		if err != nil {
			return nil, err
		}
	} else if request.IsInvite() {
		sdp = s.leg.Offer()
	}
	response := s.response(request, sipmsg.StatusOK, "OK", sdp)
	s.setTimerFromRequest(request, response)
	return response, nil
}

func (s *session) response(request *sipmsg.Request, status int, reason string, sdp []byte) *sipmsg.Response {
	d := s.state()
	response := sipmsg.NewResponseFromRequest(request, status, reason, nil)
	response.To().Params.Add("tag", d.LocalTag)
	addHeader(response, "Contact", "<"+d.Contact+">")
	addHeader(response, "Allow", allow)
	addHeader(response, "Supported", supported)
	if sdp != nil {
		setParts(response, part{contentType: sdpType, content: sdp})
	}
	return response
}
