package sip

import (
	"cmp"
	"net/netip"
	"strings"

	sipmsg "github.com/emiago/sipgo/sip"
)

// identities returns the request's From header and the URIs for P-Asserted-Identity.
func (d *draft) identities(contact sipmsg.Uri) (from *sipmsg.FromHeader, asserted []string) {
	// The caller's own number is unverified, so only URIs that are known to reach the caller are asserted.
	if domain := d.agent.config.CallbackDomain; domain != "" {
		contact = sipmsg.Uri{Scheme: "sip", User: contact.User, Host: domain}
	}
	from, asserted = &sipmsg.FromHeader{Params: tagged(d.tag)}, []string{contact.String()}
	switch number := cmp.Or(d.CallbackNumber, d.Number); {
	case d.route.Username != "":
		from.Address = d.route.account()
	case d.media == nil: // A reply to a text is sent to its From URI.
		from.Address = contact
	case number != "": // The URI avoids the agent's host, where an unknown peer cannot call by number.
		from.Address = phoneAt(number, cmp.Or(d.agent.config.Provider.Domain, "unknown.invalid"))
	default:
		from.DisplayName, from.Address = "Anonymous", sipmsg.Uri{Scheme: "sip", User: "anonymous", Host: "anonymous.invalid"}
	}
	identity, provisioned := d.route.identity()
	if d.CallbackNumber != "" && d.route.isTrunk() {
		identity, provisioned = d.route.at(d.CallbackNumber), true
	} else if numberPattern.MatchString(d.CallbackNumber) {
		asserted = append(asserted, "tel:"+d.CallbackNumber) // One URI of each scheme is allowed (RFC 3325 §9.1).
	}
	if provisioned && d.route.IdentityIn != inAsserted {
		from.DisplayName, from.Address = "", identity
	}
	if provisioned && d.route.IdentityIn != inFrom {
		asserted = []string{identity.String()}
	}
	return from, asserted
}

// Callee identifies the recipient of a callback or a text.
type Callee struct {
	// User is the user part of the Request-URI: a token or a telephone number. To is the user part of the To header,
	// which is where a trunk that the agent registers with puts the number.
	User, To string
	// Source is the address that the request came from. Trunk says that the address is a server of a carrier's route.
	Source netip.Addr
	Trunk  bool

	request *sipmsg.Request
}

func (a *Agent) calleeOf(request *sipmsg.Request, from netip.Addr) Callee {
	user := func(uri sipmsg.Uri) string {
		if uri.Scheme == "tel" {
			uri.User = strings.TrimPrefix(uri.String(), "tel:")
		}
		name, _, _ := strings.Cut(strings.NewReplacer("%2B", "+", "%2b", "+").Replace(uri.User), ";")
		return name
	}
	return Callee{User: user(request.Recipient), To: user(request.To().Address), Source: from.WithZone(""), Trunk: a.health.routeAt(from).isTrunk(), request: request}
}
