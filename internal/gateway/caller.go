package gateway

import (
	"cmp"
	"crypto/sha256"
	"net/netip"
	"slices"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/gateway/lan"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/terminal"
)

// Route is how a call came to the gateway.
type Route string

// The routes.
const (
	Direct         Route = "direct"       // from the phone itself
	ViaPBX         Route = "pbx"          // through a PBX that [Config.PBXs] lists
	ViaUnlistedPBX Route = "unlisted-pbx" // through any other PBX, which is not trusted to name the phone
)

// Caller is what is known of a call's phone. It is saved for the callback.
// The front fills it in, except where a comment says that the gateway does.
type Caller struct {
	// Front is the name under which the caller's front is attached. It is empty for SIP.
	Front     string            `json:"front,omitempty"`
	Target    string            `json:"target"`
	Name      string            `json:"name,omitempty"`
	Number    string            `json:"number,omitempty"`
	Languages []string          `json:"languages,omitempty"`
	Claim     location.Location `json:"claim,omitzero"`   // self-reported
	Text      bool              `json:"text,omitempty"`   // the phone offered real-time text
	SRTP      bool              `json:"srtp,omitempty"`   // the phone offered encrypted media
	TextOnly  bool              `json:"posted,omitempty"` // set by the gateway: the phone sent a text, and made no call

	// A callback goes to Peer, which is the phone or its PBX. The front addresses a phone as one of Users,
	// with the Params by which some phones tell their lines apart. Through a PBX it uses Record, the address of record.
	Route     Route          `json:"route"`
	Peer      netip.AddrPort `json:"peer"`
	Transport string         `json:"transport"` // such as "udp"
	Users     []string       `json:"users,omitempty"`
	Params    string         `json:"params,omitempty"`
	Record    string         `json:"record,omitempty"`

	// Address is the phone's own IP address, if it is known.
	Address netip.Addr `json:"address,omitzero"`
	// Source is the address that limits count the call against. It is the phone's MAC if a listed PBX named that,
	// or the gateway saw it on a link. Otherwise the gateway makes one up. MAC may also be self-reported.
	Source chain.MAC `json:"source,omitzero"`
	MAC    chain.MAC `json:"mac,omitzero"`
	// The gateway sets Interface to its interface on the phone's link.
	// It sets Local for a program on this machine, if the machine has no node.
	Interface string `json:"interface,omitempty"`
	Local     bool   `json:"own,omitempty"`
}

// locate adds what the network shows of a caller.
func (g *Gateway) locate(c *Caller) {
	if c.Route == ViaUnlistedPBX {
		pbx := c.Peer.Addr().WithZone("")
		g.health.raise(unlistedPBX, "a call had no room number, because it came through a PBX that --pbx does not list: "+pbx.String()+"; if that PBX is yours, add it to --pbx")
	}
	var host lan.Host
	if c.Address.IsValid() {
		host = g.network.Locate(c.Address, c.Route == Direct)
	}
	c.Local = host.ThisMachine && !g.network.Uplink().NodeSeen
	if host.MAC.Unicast() {
		c.Source, c.MAC, c.Interface = host.MAC, host.MAC, host.Interface
	}
	if !c.Source.Unicast() {
		c.Source = c.syntheticMAC()
	}
}

// syntheticMAC returns a locally administered MAC for a phone whose own was not seen.
// It is derived from nothing that the phone can choose freely.
func (c Caller) syntheticMAC() chain.MAC {
	who := cmp.Or(c.Address, c.Peer.Addr()).String()
	if c.Route == ViaPBX && !c.Address.IsValid() {
		who += " " + c.Record
	}
	const multicast, locallyAdministered = 1, 2
	sum := sha256.Sum256([]byte(who))
	sum[0] = sum[0]&^multicast | locallyAdministered
	return chain.MAC(sum[:])
}

// forgeable reports whether the caller's address may be forged: it has no MAC on a link, made no handshake, and is no listed PBX.
func (c Caller) forgeable() bool {
	return c.Transport == "udp" && c.Route != ViaPBX && c.Interface == "" && !c.Local
}

// samePhone reports whether two requests came from one line of one phone.
func (c Caller) samePhone(other Caller) bool {
	return c.Source == other.Source && c.Record == other.Record
}

// inheritFromLastCall fills in what a text does not say from the phone's latest call, whose callback number the text takes over.
func (c *Caller) inheritFromLastCall(lines []*line) {
	for _, l := range slices.Backward(lines) {
		last := l.caller
		if !c.samePhone(last) || last.Route != c.Route {
			continue
		}
		c.Text, c.SRTP = last.Text, last.SRTP
		if last.Peer == c.Peer {
			c.Users, c.Params = last.Users, last.Params
		}
		return
	}
}

// request returns what the terminal dials. With a text, that is a message and no call.
func (c Caller) request(text string) terminal.Request {
	return terminal.Request{Dial: c.Target, Number: c.Number, Languages: c.Languages, Position: c.Claim.Position, Text: text}
}
