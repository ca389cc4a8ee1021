package sip

import (
	"strings"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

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
	case request.Method == sipmsg.REFER: // only a PSAP that has the call may send it elsewhere
		respond(tx, sipmsg.StatusForbidden, "Forbidden")
	default:
		notAllowed(tx)
	}
}

// sessionOf returns a request's dialog, or nil. A request can overtake the response that
// makes or confirms its dialog, and refusing it would make the PSAP drop the call.
func (a *Agent) sessionOf(request *sipmsg.Request) *session {
	id := dialogID{request.CallID().Value(), request.To().Params.GetOr("tag", ""), request.From().Params.GetOr("tag", "")}
	a.mu.Lock()
	s, settled := a.sessions[id], a.inviting[dialogID{id.callID, id.localTag, ""}]
	a.mu.Unlock()
	needsAnswer := request.IsInvite() || request.Method == sipmsg.BYE || request.Method == sipmsg.REFER || value(request, "Session-Expires") != ""
	if settled == nil || s != nil && !needsAnswer {
		return s
	}
	select {
	case <-settled:
	case <-time.After(sipmsg.T1 / 2):
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.sessions[id]
}

// invite notes an INVITE for [Agent.sessionOf], until settle is called.
func (a *Agent) invite(id dialogID) (settle func()) {
	settled := make(chan struct{})
	a.mu.Lock()
	defer a.mu.Unlock()
	a.inviting[id] = settled
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.inviting, id)
		close(settled)
	}
}

func noSuchCall(tx *sipmsg.ServerTx) {
	respond(tx, sipmsg.StatusCallTransactionDoesNotExists, "Call/Transaction Does Not Exist")
}

func notAllowed(tx *sipmsg.ServerTx) {
	respond(tx, sipmsg.StatusMethodNotAllowed, "Method Not Allowed", sipmsg.NewHeader("Allow", allow))
}

func (s *session) serve(request *sipmsg.Request, tx *sipmsg.ServerTx) {
	s.mu.Lock()
	cseq, ended := request.CSeq().SeqNo, s.ended
	repeated := request.IsInvite() && s.unconfirmed != nil && cseq == s.unconfirmed.cseq
	inOrder := cseq >= s.dialog.RemoteCSeq
	s.dialog.RemoteCSeq = max(s.dialog.RemoteCSeq, cseq)
	s.mu.Unlock()
	switch {
	case repeated:
		tx.Terminate()
	case !inOrder:
		respond(tx, sipmsg.StatusInternalServerError, "Out of Order")
	case request.Method == sipmsg.BYE:
		if respond(tx, sipmsg.StatusOK, "OK"); s.onBye != nil {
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
		if s.stopRinging() || s.state().Called { // the 2xx may have overtaken it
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
			s.call.errand.observer.Message(text)
			respond(tx, sipmsg.StatusOK, "OK")
		}
	default:
		notAllowed(tx)
	}
}

// renegotiate answers a re-INVITE or an UPDATE: hold, a new address, other media, or only a refresh.
func (s *session) renegotiate(request *sipmsg.Request, tx *sipmsg.ServerTx) {
	s.mu.Lock()
	glare := s.offering && (request.IsInvite() || sdpOf(request) != nil)
	s.mu.Unlock()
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
	if s.retarget(request.Contact()); response.ContentType() != nil {
		s.renegotiated.Store(true)
	}
	// If these fail, the peer asks again or gives up.
	if request.IsInvite() {
		_ = s.confirm(tx, response)
	} else {
		_ = tx.Respond(response)
	}
	s.call.errand.observer.Progress(Amended)
}

// accepting makes the 2xx to an INVITE or UPDATE, with an answer, or with an offer if an INVITE had none.
func (s *session) accepting(request *sipmsg.Request) (*sipmsg.Response, error) {
	var sdp []byte
	if offer := sdpOf(request); offer != nil {
		var err error
		if sdp, err = s.leg.Answer(offer); err != nil {
			return nil, err
		}
	} else if request.IsInvite() {
		sdp = s.leg.Offer()
	}
	response := s.response(request, sipmsg.StatusOK, "OK", sdp)
	s.timeAsAsked(request, response)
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
