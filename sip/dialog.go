package sip

import (
	"crypto/rand"
	"net/netip"
	"slices"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

// Dialog is the state of RFC 3261 §12, as plain data that can be saved.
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
	// Local is our address as the peer knows it.
	Local netip.AddrPort `json:"local"`
	// Transport and Peer are where the INVITE went or came from, and PeerName is what TLS checked there.
	Transport string         `json:"transport"`
	Peer      netip.AddrPort `json:"peer"`
	PeerName  string         `json:"peer_name,omitempty"`
	// Called says that the INVITE was the peer's.
	Called bool `json:"called,omitempty"`
}

func newTag() string { return rand.Text()[:20] }

// callingDialog is the dialog that a response to our INVITE makes (§12.1.2).
func callingDialog(invite *sipmsg.Request, answer *sipmsg.Response, local netip.AddrPort, peer sipnet.Target) Dialog {
	d := Dialog{
		CallID: invite.CallID().Value(), LocalCSeq: invite.CSeq().SeqNo,
		LocalURI: invite.From().Address.String(), RemoteURI: invite.To().Address.String(),
		Contact: invite.Contact().Address.String(), RouteSet: recordedRoute(answer),
		Local: local, Transport: peer.Transport, Peer: peer.Address, PeerName: peer.Name,
		Target: "sip:" + peer.Address.String(), // for want of a Contact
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

// calledDialog is the dialog that our answer to an INVITE makes (§12.1.1).
func calledDialog(invite *sipmsg.Request, contact sipmsg.Uri, local netip.AddrPort, peer sipnet.Target) Dialog {
	d := Dialog{
		CallID: invite.CallID().Value(), LocalTag: newTag(), RemoteCSeq: invite.CSeq().SeqNo,
		LocalURI: invite.To().Address.String(), RemoteURI: invite.From().Address.String(),
		Contact: contact.String(), RouteSet: recordedRoute(invite),
		Local: local, Transport: peer.Transport, Peer: peer.Address, PeerName: peer.Name, Called: true,
		Target: invite.From().Address.String(), // for want of a Contact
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

// nextHop returns the URI that a request goes to first, if it is one that can be reached.
func (d *Dialog) nextHop() (sipmsg.Uri, bool) {
	uri, ok := parseURI(append(slices.Clone(d.RouteSet), d.Target)[0])
	return uri, ok && isSIP(uri)
}

// request builds a request within the dialog (§12.2.1.1).
func (d *Dialog) request(method sipmsg.RequestMethod, cseq uint32) *sipmsg.Request {
	parse := func(text string) (uri sipmsg.Uri) {
		_ = sipmsg.ParseUri(text, &uri) // each was written from a parsed one; tags identify the dialog in any case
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
