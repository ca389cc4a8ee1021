package psap

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"
)

// Requests returns the requests of some methods that have arrived within the dialog, accepted or not. On each result, only the
// methods that read the request may be used.
func (c *Call) Requests(methods ...string) []*Call {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.requests), func(r *Call) bool { return !slices.Contains(methods, r.invite.Method.String()) })
}

// Updates returns the UPDATEs and re-INVITEs.
func (c *Call) Updates() []*Call { return c.Requests("UPDATE", "INVITE") }

// Faults describes each request that was refused for its tags or its CSeq.
func (c *Call) Faults() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.faults)
}

// Target returns the other side's latest Contact.
func (c *Call) Target() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.target
}

// RefuseReinvite makes the next re-INVITE get 481, which ends the call.
func (c *Call) RefuseReinvite() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.refusing = true
}

// serve answers a request within the call.
func (c *Call) serve(conn net.Conn, request *sip.Request, raw []byte) error {
	if request.IsCancel() {
		return c.cancel(conn, request)
	}
	later := &Call{invite: request, raw: raw}
	if status, reason := c.checkRequest(conn, later); status != sip.StatusOK {
		return send(conn, sip.NewResponseFromRequest(request, status, reason, nil))
	}
	var answer []byte
	if offer, err := later.Part("application/sdp"); err == nil {
		if c.audio.setDestination(offer) != nil {
			return send(conn, sip.NewResponseFromRequest(request, sip.StatusNotAcceptableHere, "No Audio", nil))
		}
		c.text.setDestination(offer)
		answer = c.localSDP()
	} else if request.IsInvite() {
		answer = c.localSDP()
	}
	if request.Method == sip.BYE {
		defer c.end()
	}
	return send(conn, c.response(request, sip.StatusOK, "OK", answer))
}

func (c *Call) cancel(conn net.Conn, request *sip.Request) error {
	err := send(conn, c.response(request, sip.StatusOK, "OK", nil))
	c.mu.Lock()
	answered := c.answered
	c.mu.Unlock()
	if answered {
		return err
	}
	return errors.Join(err, c.Respond(sip.StatusRequestTerminated, "Request Terminated"))
}

// checkRequest records a request, and checks its tags and CSeq (RFC 3261 §12.2.2).
func (c *Call) checkRequest(conn net.Conn, later *Call) (status int, reason string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.requests = append(c.requests, later)
	request := later.invite
	cseq := request.CSeq().SeqNo
	switch {
	case tagOf(later.Header("From")) != tagOf(c.to) || tagOf(later.Header("To")) != tagOf(c.from):
		c.faults = append(c.faults, fmt.Sprintf("%s with the tags of another dialog", request.Method))
		return sip.StatusCallTransactionDoesNotExists, "No Such Dialog"
	case c.Over():
		return sip.StatusCallTransactionDoesNotExists, "No Such Call"
	case cseq <= c.cseq && c.cseq != 0:
		c.faults = append(c.faults, fmt.Sprintf("%s with CSeq %d after %d", request.Method, cseq, c.cseq))
		return sip.StatusInternalServerError, "Out of Order"
	case request.IsInvite() && c.refusing:
		c.end()
		return sip.StatusCallTransactionDoesNotExists, "No Such Call"
	}
	c.cseq = cseq
	if contact := request.Contact(); contact != nil && (request.IsInvite() || request.Method == sip.UPDATE) {
		c.target = contact.Address.String()
		c.latest = conn
	}
	return sip.StatusOK, "OK"
}

// Over reports whether the call has ended.
func (c *Call) Over() bool {
	select {
	case <-c.ended:
		return true
	default:
		return false
	}
}

func tagOf(address string) string {
	_, tag, _ := strings.Cut(address[strings.LastIndex(address, ">")+1:], ";tag=")
	tag, _, _ = strings.Cut(tag, ";")
	return tag
}
