package sip

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

const (
	allow = "INVITE, ACK, CANCEL, BYE, UPDATE, PRACK, REFER, MESSAGE, OPTIONS, SUBSCRIBE"

	reliable, timer = "100rel", "timer"
	supported       = reliable + ", " + timer
)

var errConnectionLost = errors.New("the connection closed")

// message is a request or a response.
type message interface {
	GetHeaders(name string) []sipmsg.Header
	AppendHeader(sipmsg.Header)
	ContentType() *sipmsg.ContentTypeHeader
	Body() []byte
	SetBody([]byte)
}

func addHeader(m message, name, value string) { m.AppendHeader(sipmsg.NewHeader(name, value)) }

// compactNames holds the compact header names that sipgo does not know (RFC 3261 §7.3.3).
var compactNames = map[string]string{"Supported": "k", "Session-Expires": "x"}

// values returns all of a header's values, however they are spread over lines.
func values(m message, name string) (all []string) {
	headers := m.GetHeaders(name)
	if compact, has := compactNames[name]; has {
		headers = append(headers, m.GetHeaders(compact)...)
	}
	for _, header := range headers {
		for value := range strings.SplitSeq(header.Value(), ",") {
			value = strings.TrimSpace(value)
			if value != "" {
				all = append(all, value)
			}
		}
	}
	return all
}

func value(m message, name string) string { return cmp.Or(values(m, name)...) }

func hasValue(m message, name, wanted string) bool {
	return slices.ContainsFunc(values(m, name), func(v string) bool { return strings.EqualFold(v, wanted) })
}

// unsupported returns the extensions that a message requires and this agent lacks.
func unsupported(m message) []string {
	return slices.DeleteFunc(values(m, "Require"), func(tag string) bool { return strings.EqualFold(tag, reliable) || strings.EqualFold(tag, timer) })
}

// local returns the agent's address as a peer sees it.
func (a *Agent) local(peer sipnet.Target) (netip.AddrPort, error) {
	own, err := a.stack.SourceFor(peer)
	port := a.stack.Port(sipnet.TCP)
	if outside := a.config.Advertise; outside.IsValid() && outside.Addr().Is4() == own.Is4() {
		own, port = outside.Addr(), cmp.Or(outside.Port(), port)
	}
	if peer.Transport == sipnet.TLS {
		port = cmp.Or(a.stack.Port(sipnet.TLS), port)
	}
	return netip.AddrPortFrom(own, port), err
}

// contact returns the URI that reaches a user at this agent. The URI must work long after the present connection has
// closed.
func (a *Agent) contact(user string, local netip.AddrPort, transport string) sipmsg.Uri {
	if transport == sipnet.TLS && a.stack.Port(sipnet.TLS) == 0 {
		transport = sipnet.TCP
	}
	uri := sipmsg.Uri{Scheme: "sip", User: user, Host: local.Addr().String(), Port: int(local.Port())}
	uri.UriParams.Add("transport", strings.ToLower(transport))
	return uri
}

// addVia starts a new transaction for a request.
func addVia(request *sipmsg.Request, local netip.AddrPort, transport string) {
	via := &sipmsg.ViaHeader{ProtocolName: "SIP", ProtocolVersion: "2.0", Transport: transport, Host: local.Addr().String(), Port: int(local.Port())}
	via.Params.Add("branch", sipmsg.RFC3261BranchMagicCookie+newTag())
	via.Params.Add("rport", "")
	request.PrependHeader(via)
}

// transact sends a request and waits for its final response.
func transact(ctx context.Context, path *sipnet.Path, request *sipmsg.Request, repeated func(*sipmsg.Response)) (*sipmsg.Response, error) {
	ctx, cancel := context.WithTimeout(ctx, sipmsg.Timer_F)
	defer cancel()
	tx, err := path.Request(request, repeated)
	if err != nil {
		return nil, errors.Join(errConnectionLost, err)
	}
	for lost := path.Lost(); ; {
		select {
		case response := <-tx.Responses():
			if !response.IsProvisional() {
				return response, nil
			}
		case <-tx.Done():
			return nil, tx.Err()
		case <-lost:
			// A response that arrived just before may still be passing through the transaction.
			lost = nil
			var stop context.CancelFunc
			ctx, stop = context.WithTimeoutCause(ctx, afterClose, errConnectionLost)
			defer stop()
		case <-ctx.Done():
			tx.Terminate()
			return nil, context.Cause(ctx)
		}
	}
}

// refusal is a final response other than 2xx, as an error.
type refusal struct{ *sipmsg.Response }

func (r refusal) Error() string { return fmt.Sprintf("answered %d %.64q", r.StatusCode, r.Reason) }

// respond sends a response without a body. If that fails, the transaction ends, and the peer retries or gives up.
func respond(tx *sipmsg.ServerTx, status int, reason string, headers ...sipmsg.Header) {
	response := sipmsg.NewResponseFromRequest(tx.Origin(), status, reason, nil)
	for _, header := range headers {
		response.AppendHeader(header)
	}
	_ = tx.Respond(response)
	if status >= sipmsg.StatusOK {
		tx.TerminateGracefully()
	}
}
