package sipphone

import (
	"bytes"
	"cmp"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/ecrit/pidf"
	"github.com/emsvc/emsvc/internal/gateway"
	"github.com/emsvc/emsvc/sip"
)

// phoneHeader is how a PBX names the phone: by its IP address, its MAC, or both with a space between.
const phoneHeader = "Emsvc-Phone"

var (
	// pbxAgent matches the User-Agent of common back-to-back PBXs. Nothing else tells their calls from those of a phone in
	// the server room.
	pbxAgent = regexp.MustCompile(`(?i)^(asterisk|fpbx-|freepbx|freeswitch|3cxphonesystem|cisco-cucm)`)
	// instanceMAC matches the node field of a version 1 UUID, where desk phones put their MAC (RFC 5626 §4.1).
	instanceMAC = regexp.MustCompile(`(?i)urn:uuid:[0-9a-f]{8}-[0-9a-f]{4}-1[0-9a-f]{3}-[0-9a-f]{4}-([0-9a-f]{12})`)
)

// readCaller reads the caller from an INVITE or a MESSAGE. No invalid header stops the call. listed says that the
// request came from a PBX that the configuration lists.
func readCaller(invite *sipmsg.Request, listed bool) gateway.Caller {
	source, _ := netip.ParseAddrPort(invite.Source()) // as the socket gave it
	c := gateway.Caller{
		Route: gateway.Direct, Peer: source, Transport: strings.ToLower(invite.Transport()),
		Text: bytes.Contains(invite.Body(), []byte("\nm=text ")), SRTP: bytes.Contains(invite.Body(), []byte(" RTP/SAVP")),
	}
	named, vias := header(invite, phoneHeader), invite.GetHeaders("Via")
	switch {
	case listed:
		c.Route = gateway.ViaPBX
		readNamedPhone(&c, named, vias)
	case named != "" || len(vias) > 1 || pbxAgent.MatchString(header(invite, "User-Agent")):
		c.Route = gateway.ViaUnlistedPBX
	default:
		c.Address = source.Addr()
	}
	readCallbackAddress(&c, invite)
	readIdentity(&c, invite)
	for tag := range strings.SplitSeq(header(invite, "Accept-Language"), ",") {
		tag, _, _ = strings.Cut(tag, ";")
		c.Languages = sip.LanguageTags(append(c.Languages, strings.TrimSpace(tag)))
	}
	if found := instanceMAC.FindStringSubmatch(header(invite, "Contact")); found != nil {
		c.MAC = cmp.Or(c.MAC, parseMAC(found[1]))
	}
	return c
}

func header(r *sipmsg.Request, name string) string {
	if h := r.GetHeader(name); h != nil {
		return h.Value()
	}
	return ""
}

// parseMAC returns the zero MAC for anything but a unicast address.
func parseMAC(text string) chain.MAC {
	if mac, err := chain.ParseMAC(text); err == nil && mac.Unicast() {
		return mac
	}
	return chain.MAC{}
}

// readNamedPhone accepts the phone that a PBX's header names. Without the header, it uses the Via in which a proxy has
// noted the phone's address.
func readNamedPhone(c *gateway.Caller, named string, vias []sipmsg.Header) {
	if named == "" && len(vias) > 1 {
		if via, ok := vias[1].(*sipmsg.ViaHeader); ok {
			named = cmp.Or(via.Params.GetOr("received", ""), via.Host)
		}
	}
	for word := range strings.FieldsSeq(named) {
		if address, err := netip.ParseAddr(strings.Trim(word, "[]")); err == nil {
			c.Address = address.Unmap().WithZone("")
		} else if withPort, err := netip.ParseAddrPort(word); err == nil {
			c.Address = withPort.Addr().Unmap().WithZone("")
		} else {
			c.MAC = cmp.Or(c.MAC, parseMAC(word))
		}
	}
	c.Source = c.MAC
}

// readCallbackAddress takes a port from the request but never a host, so that a callback can go only to whoever
// called.
func readCallbackAddress(c *gateway.Caller, invite *sipmsg.Request) {
	host, port := invite.Via().Host, invite.Via().Port
	if contact := invite.Contact(); contact == nil && c.Route == gateway.Direct { // as in a MESSAGE (RFC 3428 §4)
		c.Users = []string{invite.From().Address.User}
	} else if c.Route == gateway.Direct {
		host, port = contact.Address.Host, contact.Address.Port
		c.Users = slices.Compact([]string{contact.Address.User, invite.From().Address.User})
		for _, p := range contact.Address.UriParams {
			if !slices.Contains([]string{"transport", "maddr", "ttl", "ob"}, strings.ToLower(p.K)) { // the gateway chooses the route
				c.Params += strings.TrimSuffix(";"+p.K+"="+p.V, "=")
			}
		}
	}
	// Behind a NAT, only the source port is known to lead back to the phone.
	named, _ := netip.ParseAddr(strings.Trim(host, "[]"))
	behindNAT := c.Route == gateway.Direct && named != c.Peer.Addr().WithZone("")
	if !behindNAT && port >= 0 && port <= 65535 {
		c.Peer = netip.AddrPortFrom(c.Peer.Addr(), uint16(cmp.Or(port, 5060)))
	}
}

// readLocation takes the phone's self-reported location from a PIDF-LO, which may be nil.
func readLocation(c *gateway.Caller, document []byte) error {
	if document == nil {
		return nil
	}
	claim, err := pidf.Read(bytes.NewReader(document))
	if err == nil {
		err = claim.Check()
	}
	if err == nil {
		c.Claim = claim
	}
	return err
}

// callbackTarget returns where a callback or a text goes, given the address that the peer has now.
func callbackTarget(c gateway.Caller, address netip.Addr) (to sip.Phone, err error) {
	hop := netip.AddrPortFrom(address, c.Peer.Port()).String() + ";transport=" + c.Transport
	to.Via, err = sip.ParseRoute("sip:" + hop)
	if err != nil {
		return to, err
	}
	uris := []string{c.Record}
	for i, user := range c.Users {
		if user != "" {
			user += "@"
		}
		if i == 0 && c.Params != "" {
			uris = append(uris, "sip:"+user+hop+c.Params)
		}
		uris = append(uris, "sip:"+user+hop)
	}
	for _, text := range uris {
		if uri, err := sip.ParseRoute(text); err == nil {
			to.URIs = append(to.URIs, uri)
		}
	}
	if to.URIs == nil {
		to.URIs = []sip.Route{to.Via}
	}
	return to, nil
}
