package gateway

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
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/sip"
)

// phoneHeader is how a PBX names the phone: by its IP address, its MAC, or both with a space between.
const phoneHeader = "Emsvc-Phone"

// route is how a call came to the gateway.
type route string

const (
	direct     route = "direct"
	byPBX      route = "pbx"
	byStranger route = "unlisted-pbx"
)

// caller is what is known of a call's phone. It is kept for the callback.
type caller struct {
	Target    string            `json:"target"`
	Name      string            `json:"name,omitempty"`
	Number    string            `json:"number,omitempty"`
	Languages []string          `json:"languages,omitempty"`
	Claim     location.Location `json:"claim,omitzero"`
	Text      bool              `json:"text,omitempty"`
	SRTP      bool              `json:"srtp,omitempty"`
	Posted    bool              `json:"posted,omitempty"` // it sent a MESSAGE, and made no call

	// A callback goes to Peer, for the Contact's user there or else the From's, or through a PBX for the address of record.
	Route     route          `json:"route"`
	Peer      netip.AddrPort `json:"peer"`
	Transport string         `json:"transport"`
	Users     []string       `json:"users,omitempty"`
	Params    string         `json:"params,omitempty"` // the Contact's, by which some phones know their lines
	Record    string         `json:"record,omitempty"`

	Address netip.Addr `json:"address,omitzero"`
	// Source is whom the call counts against. It is the MAC if that was seen on the wire or named by a PBX.
	Source    chain.MAC `json:"source,omitzero"`
	MAC       chain.MAC `json:"mac,omitzero"`
	Interface string    `json:"interface,omitempty"` // of ours, on whose link it is
	Own       bool      `json:"own,omitempty"`       // a program on this machine, which has no node
}

var (
	// pbxAgent knows common PBXs that make each call anew. Nothing else tells one from a phone in the server room.
	pbxAgent = regexp.MustCompile(`(?i)^(asterisk|fpbx-|freepbx|freeswitch|3cxphonesystem|cisco-cucm)`)
	// instanceMAC is the node of a version 1 UUID, which desk phones make of their MAC (RFC 5626 §4.1).
	instanceMAC = regexp.MustCompile(`(?i)urn:uuid:[0-9a-f]{8}-[0-9a-f]{4}-1[0-9a-f]{3}-[0-9a-f]{4}-([0-9a-f]{12})`)
)

// isPhoneOf reports whether two requests came from one line of one phone.
func (c caller) isPhoneOf(other caller) bool {
	return c.Source == other.Source && c.Record == other.Record
}

// recall fills in what a MESSAGE does not say from the phone's latest call, whose callback number it takes over.
func (c *caller) recall(lines []*line) {
	for _, l := range slices.Backward(lines) {
		if was := l.caller; c.isPhoneOf(was) && was.Route == c.Route {
			if c.Text, c.SRTP = was.Text, was.SRTP; was.Peer == c.Peer {
				c.Users, c.Params = was.Users, was.Params
			}
			return
		}
	}
}

// readCaller takes what an INVITE says. Nothing that is wrong in it stops the call.
func readCaller(invite *sipmsg.Request, listed bool) caller {
	source, _ := netip.ParseAddrPort(invite.Source()) // as the socket gave it
	c := caller{
		Route: direct, Peer: source, Transport: strings.ToLower(invite.Transport()),
		Text: bytes.Contains(invite.Body(), []byte("\nm=text ")), SRTP: bytes.Contains(invite.Body(), []byte(" RTP/SAVP")),
	}
	named, vias := header(invite, phoneHeader), invite.GetHeaders("Via")
	switch {
	case listed:
		c.Route = byPBX
		c.readNamed(named, vias)
	case named != "" || len(vias) > 1 || pbxAgent.MatchString(header(invite, "User-Agent")):
		c.Route = byStranger
	default:
		c.Address = source.Addr()
	}
	c.readWayBack(invite)
	c.readIdentity(invite)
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

// parseMAC returns zeros for what is no station's.
func parseMAC(text string) chain.MAC {
	if mac, err := chain.ParseMAC(text); err == nil && mac.Unicast() {
		return mac
	}
	return chain.MAC{}
}

// readNamed believes a PBX's header, or else the Via that a proxy has noted the phone's address in.
func (c *caller) readNamed(named string, vias []sipmsg.Header) {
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

// readWayBack takes a port from the INVITE, but never a host: a callback goes only to whoever called.
func (c *caller) readWayBack(invite *sipmsg.Request) {
	host, port := invite.Via().Host, invite.Via().Port
	if contact := invite.Contact(); contact == nil && c.Route == direct { // as in a MESSAGE (RFC 3428 §4)
		c.Users = []string{invite.From().Address.User}
	} else if c.Route == direct {
		host, port = contact.Address.Host, contact.Address.Port
		c.Users = slices.Compact([]string{contact.Address.User, invite.From().Address.User})
		for _, p := range contact.Address.UriParams {
			if !slices.Contains([]string{"transport", "maddr", "ttl", "ob"}, strings.ToLower(p.K)) { // the way there is ours to choose
				c.Params += strings.TrimSuffix(";"+p.K+"="+p.V, "=")
			}
		}
	}
	// Behind a NAT the source's port is the only one that is known to lead back.
	if named, _ := netip.ParseAddr(strings.Trim(host, "[]")); (c.Route != direct || named == c.Peer.Addr().WithZone("")) && port >= 0 && port <= 65535 {
		c.Peer = netip.AddrPortFrom(c.Peer.Addr(), uint16(cmp.Or(port, 5060)))
	}
}

func (c *caller) readLocation(document []byte) error {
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

// phone is where the callback goes, now that the peer has an address.
func (c caller) phone(address netip.Addr) (to sip.Phone, err error) {
	hop := netip.AddrPortFrom(address, c.Peer.Port()).String() + ";transport=" + c.Transport
	if to.Via, err = sip.ParseRoute("sip:" + hop); err != nil {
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
