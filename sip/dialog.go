package sip

import (
	"crypto/rand"
	"net/netip"
	"slices"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

// Dialog is the state of a SIP dialog (RFC 3261 §12), as plain data that can be saved.
type Dialog struct {
	CallID     string   `json:"call_id"`
	LocalTag   string   `json:"local_tag"`
	RemoteTag  string   `json:"remote_tag"`
	LocalURI   string   `json:"local_uri"`
	RemoteURI  string   `json:"remote_uri"`
	LocalCSeq  uint32   `json:"local_cseq"`
	RemoteCSeq uint32   `json:"remote_cseq"`
	Contact    string   `json:"contact"`
	Target     string   `json:"target"`
	RouteSet   []string `json:"route_set,omitempty"`
	// Local is the agent's address as the peer sees it.
	Local netip.AddrPort `json:"local"`
	// Transport and Peer are where the INVITE was sent to or came from. PeerName is the name that TLS verified there.
	Transport string         `json:"transport"`
	Peer      netip.AddrPort `json:"peer"`
	PeerName  string         `json:"peer_name,omitempty"`
	// Called says that the peer sent the INVITE.
	Called bool `json:"called,omitempty"`
}

func newTag() string { return rand.Text()[:20] }

// callingDialog returns the dialog that a response to an outgoing INVITE creates (RFC 3261 §12.1.2).
func callingDialog(invite *sipmsg.Request, answer *sipmsg.Response, local netip.AddrPort, peer sipnet.Target) Dialog {
	d := Dialog{
		CallID: invite.CallID().Value(), LocalCSeq: invite.CSeq().SeqNo,
		LocalURI: invite.From().Address.String(), RemoteURI: invite.To().Address.String(),
		Contact: invite.Contact().Address.String(), RouteSet: recordedRoute(answer),
		Local: local, Transport: peer.Transport, Peer: peer.Address, PeerName: peer.Name,
		Target: "sip:" + peer.Address.String(), // used only if there is no Contact
	}
	d.LocalTag, _ = invite.From().Params.Get("tag")
	d.RemoteTag = remoteTag(answer)
	slices.Reverse(d.RouteSet)
	d.retarget(answer.Contact())
	return d
}

func remoteTag(response *sipmsg.Response) (tag string) {
	if to := response.To(); to != nil {
		tag, _ = to.Params.Get("tag")
	}
	return tag
}

// calledDialog returns the dialog that answering an incoming INVITE creates (RFC 3261 §12.1.1).
func calledDialog(invite *sipmsg.Request, contact sipmsg.Uri, local netip.AddrPort, peer sipnet.Target) Dialog {
	d := Dialog{
		CallID: invite.CallID().Value(), LocalTag: newTag(), RemoteCSeq: invite.CSeq().SeqNo,
		LocalURI: invite.To().Address.String(), RemoteURI: invite.From().Address.String(),
		Contact: contact.String(), RouteSet: recordedRoute(invite),
		Local: local, Transport: peer.Transport, Peer: peer.Address, PeerName: peer.Name, Called: true,
		Target: invite.From().Address.String(), // used only if there is no Contact
	}
	d.RemoteTag, _ = invite.From().Params.Get("tag")
	d.retarget(invite.Contact())
	return d
}

func recordedRoute(message sipmsg.Message) (uris []string) {
	for _, header := range message.GetHeaders("Record-Route") {
		if route, ok := header.(*sipmsg.RecordRouteHeader); ok {
			uris = append(uris, route.Address.String())
		}
	}
	return uris
}

func (d *Dialog) retarget(contact *sipmsg.ContactHeader) {
	if contact != nil && contact.Address.Host != "" {
		d.Target = contact.Address.String()
	}
}

// nextHop returns the URI that a request is sent to first, and whether it is a valid SIP URI.
func (d *Dialog) nextHop() (sipmsg.Uri, bool) {
	next := d.Target
	if len(d.RouteSet) > 0 {
		next = d.RouteSet[0]
	}
	uri, ok := parseURI(next)
	return uri, ok && isSIP(uri)
}

// request builds a request within the dialog (RFC 3261 §12.2.1.1).
func (d *Dialog) request(method sipmsg.RequestMethod, cseq uint32) *sipmsg.Request {
	parse := func(text string) (uri sipmsg.Uri) {
		_ = sipmsg.ParseUri(text, &uri) // The text came from a parsed URI, and the tags identify the dialog in any case.
		return uri
	}
	var path []sipmsg.Uri
	for _, text := range append(slices.Clone(d.RouteSet), d.Target) {
		path = append(path, parse(text))
	}
	recipient, routes := path[len(path)-1], path[:len(path)-1]
	if len(routes) > 0 && !routes[0].UriParams.Has("lr") { // a strict router
		recipient, routes = path[0], path[1:]
	}
	request := newRequest(method, recipient, d.CallID, cseq,
		&sipmsg.FromHeader{Address: parse(d.LocalURI), Params: tagged(d.LocalTag)},
		&sipmsg.ToHeader{Address: parse(d.RemoteURI), Params: tagged(d.RemoteTag)})
	for _, route := range routes {
		request.AppendHeader(&sipmsg.RouteHeader{Address: route})
	}
	request.SetBody(nil)
	return request
}

func tagged(tag string) (params sipmsg.HeaderParams) {
	if tag != "" {
		params.Add("tag", tag)
	}
	return params
}

func newRequest(method sipmsg.RequestMethod, recipient sipmsg.Uri, callID string, cseq uint32, from *sipmsg.FromHeader, to *sipmsg.ToHeader) *sipmsg.Request {
	request := sipmsg.NewRequest(method, recipient)
	for _, header := range []sipmsg.Header{
		new(sipmsg.MaxForwardsHeader(70)), from, to, new(sipmsg.CallIDHeader(callID)), &sipmsg.CSeqHeader{SeqNo: cseq, MethodName: method},
	} {
		request.AppendHeader(header)
	}
	return request
}
