package sip

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

// draft is an emergency request for one route, with the changes that the peer's rejections have caused. retry.go makes
// those changes.
type draft struct {
	*failover
	route      Route
	recipient  *sipmsg.Uri // if set, the Request-URI instead of the service
	callID     string
	tag        string
	cseq       uint32
	digestAuth digestAuth

	Sent
	plainMedia        bool          // G.711 alone
	optionalKeys      bool          // SRTP is offered, and the peer may ignore it
	interval, minimum time.Duration // of the session timer
	require           []string
	redirects         int
}

// Sent says which information about the caller a request includes.
type Sent struct {
	Location   bool `json:"location,omitempty"`   // a PIDF-LO
	References bool `json:"references,omitempty"` // location URIs
	Additional bool `json:"additional,omitempty"` // the blocks of RFC 7852
}

func (f *failover) newDraft(route Route) *draft {
	full := cmp.Or(route.Body, fullBody) == fullBody
	return &draft{
		failover: f, route: route, recipient: f.referTo, callID: newTag(), tag: newTag(), digestAuth: route.digestAuth(), interval: sessionInterval,
		plainMedia: !full, optionalKeys: route.SRTP == "" || route.SRTP == offered,
		Sent: Sent{
			Location:   (route.Body != sdpBody || f.media == nil) && (!f.Place.IsZero() || f.Claim.Known()),
			References: full && isToken(f.LocationToken), Additional: full,
		},
	}
}

// addressee returns the To URI: the service URN, or the number that a carrier uses for the service.
func (d *draft) addressee() sipmsg.Uri {
	switch {
	case d.referTo != nil:
		return *d.referTo
	case d.route.Number == "":
		service, _ := parseURI(d.Service) // Emergency.checked has validated it.
		return service
	case d.IsTest():
		return d.route.at(cmp.Or(d.route.TestNumber, "933"))
	}
	return d.route.at(d.route.Number)
}

// compose builds the next INVITE, or the next MESSAGE if offer is nil.
func (d *draft) compose(to sipnet.Target, local netip.AddrPort, offer []byte) *sipmsg.Request {
	d.cseq++
	method, content := sipmsg.MESSAGE, d.content
	if offer != nil {
		method, content = sipmsg.INVITE, []part{{contentType: sdpType, content: offer}}
	}
	contact, addressee := d.agent.contact(d.Token, local, to.Transport), d.addressee()
	from, asserted := d.identities(contact)
	recipient := *cmp.Or(d.recipient, &addressee)
	r := newRequest(method, recipient, d.callID, d.cseq, from, &sipmsg.ToHeader{Address: addressee})
	addVia(r, local, to.Transport)
	if hop := d.route.uriFor(to); !isSIP(recipient) || recipient.Host != hop.Host {
		r.AppendHeader(looseRoute(hop))
	} else if d.recipient == nil {
		r.Recipient.Port = hop.Port
	}
	for _, identity := range asserted {
		addHeader(r, "P-Asserted-Identity", "<"+identity+">")
	}
	if d.Continues != "" {
		addHeader(r, "In-Reply-To", d.Continues)
	}
	if d.agent.config.Phones != nil {
		addHeader(r, "Priority", "psap-callback") // RFC 7090
	} else if !d.IsTest() {
		addHeader(r, "Priority", "emergency")
	}
	if len(d.Languages) > 0 {
		addHeader(r, "Accept-Language", strings.Join(d.Languages, ", "))
	}
	if offer != nil {
		d.addDialogHeaders(r, contact)
	}
	d.addOptions(r, to)
	d.setBody(r, content, local, to.Transport)
	d.digestAuth.sign(r)
	return r
}

func (d *draft) addDialogHeaders(r *sipmsg.Request, contact sipmsg.Uri) {
	r.AppendHeader(&sipmsg.ContactHeader{Address: contact})
	addHeader(r, "Allow", allow)
	addHeader(r, "Supported", supported)
	addHeader(r, "Session-Expires", seconds(d.interval))
	if d.minimum > 0 {
		addHeader(r, "Min-SE", seconds(d.minimum))
	}
	if len(d.require) > 0 {
		addHeader(r, "Require", strings.Join(d.require, ", "))
	}
	for _, header := range d.referral {
		r.AppendHeader(header)
	}
}

func (d *draft) addOptions(r *sipmsg.Request, to sipnet.Target) {
	if d.route.NENAIDs {
		domain := cmp.Or(d.agent.config.Provider.Domain, "emsvc.invalid")
		addHeader(r, "Call-Info", fmt.Sprintf("<urn:emergency:uid:callid:%s:%s>;purpose=emergency-CallId", d.id, domain))
		addHeader(r, "Call-Info", fmt.Sprintf("<urn:emergency:uid:incidentid:%s:%s>;purpose=emergency-IncidentId", cmp.Or(d.Incident, d.id), domain))
	}
	if d.route.ResourcePriority != "" && !d.IsTest() {
		addHeader(r, "Resource-Priority", d.route.ResourcePriority)
	}
	// P-Access-Network-Info must not leave the trust domain unprotected (RFC 7315 §6.4), so it is left out when TLS has
	// failed.
	if !d.route.AccessNetworkInfo || d.route.wantsTLS() && to.Transport != sipnet.TLS {
		return
	}
	for _, hop := range d.Chain {
		if node := strings.ReplaceAll(hop.Node.String(), ":", ""); hop.Verified && hop.Medium == chain.MediumWiFi {
			addHeader(r, "P-Access-Network-Info", "IEEE-802.11;i-wlan-node-id="+node+";network-provided")
			return
		} else if hop.Verified {
			addHeader(r, "P-Access-Network-Info", "IEEE-802.3;eth-location="+node+"."+asToken(hop.Port)+";network-provided")
			return
		}
	}
}

func asToken(text string) string {
	return strings.Map(func(r rune) rune {
		if isToken(string(r)) || r == '.' {
			return r
		}
		return '-'
	}, text)
}

func (d *draft) setBody(r *sipmsg.Request, content []part, local netip.AddrPort, transport string) {
	data := d.data(local)
	var parts []part
	refer := func(name string, p part) {
		p.contentType, p.id = "application/EmergencyCallData."+name+"+xml", strings.ToLower(name)+"."+data.reference
		parts = append(parts, p)
		addHeader(r, "Call-Info", "<cid:"+p.id+">;purpose=EmergencyCallData."+name)
	}
	parts = append(parts, content...)
	if d.alert != nil {
		refer("cap", part{content: d.alert.document(d.id, r.From().Address.String(), d.started, d.IsTest())})
	}
	parts = append(parts, d.addLocation(r, data, local, transport)...)
	if d.Additional {
		for _, b := range data.blocks() {
			refer(b.name, part{document: b.element})
		}
	}
	setParts(r, parts...)
}

func (f *failover) data(local netip.AddrPort) additionalData {
	provider := f.agent.config.Provider.withDefaults(local)
	return additionalData{Emergency: f.Emergency, provider: provider, reference: f.id + "@" + provider.Domain}
}
