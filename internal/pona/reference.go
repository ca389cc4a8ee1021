package pona

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"net/netip"
	"strings"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/ecrit/held"
	"github.com/emsvc/emsvc/internal/ecrit/pidf"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/locdb"
	"github.com/emsvc/emsvc/sip"
)

// whereabouts is what a terminal has said of where it is. It is kept with the binding.
type whereabouts struct {
	locdb.Sighting
	Position location.LCI `json:"position,omitzero"`
}

func whereaboutsIn(m connection.Message) whereabouts {
	const maxID = 255 // LLDP's limit
	clip := func(text string) string { return strings.ToValidUTF8(text[:min(len(text), maxID)], "") }
	return whereabouts{locdb.Sighting{BSSID: clip(m.BSSID), Chassis: clip(m.Chassis), ChassisPort: clip(m.ChassisPort), Address: clip(m.Address), Phone: locdb.Phone(m.Phone)}, m.Position}
}

func whereaboutsOf(binding callback.Binding) (said whereabouts) {
	_ = json.Unmarshal(binding.Claims, &said) // there may be none
	return said
}

// locationToken is the secret part of a location URI: the connection's id to find its binding by, and a
// hash of the callback token. So it needs no storage, and gives no right to call the terminal.
func locationToken(id chain.ConnectionID, callbackToken string) string {
	sum := sha256.Sum256([]byte("emsvc location\x00" + callbackToken))
	return hex.EncodeToString(append(binary.BigEndian.AppendUint64(nil, uint64(id)), sum[:16]...))
}

// byLocationToken returns where the caller of a location URI is now. known is our address as the asker has it.
func (p *PONA) byLocationToken(token string, known netip.Addr) (held.Target, bool) {
	raw, err := hex.DecodeString(token)
	if err != nil || len(raw) < 8 || !closed(p.opened) {
		return held.Target{}, false
	}
	binding, err := p.bindings.byConnection(chain.ConnectionID(binary.BigEndian.Uint64(raw)))
	if err != nil || subtle.ConstantTimeCompare([]byte(strings.ToLower(token)), []byte(locationToken(binding.Connection, binding.Token))) != 1 {
		return held.Target{}, false
	}
	return p.targetOf(binding, known), true
}

func (p *PONA) targetOf(binding callback.Binding, known netip.Addr) held.Target {
	said, a, token := whereaboutsOf(binding), p.atlas.Load(), locationToken(binding.Connection, binding.Token)
	where := p.resolve(a, binding.Chain, binding.Connection, said.Sighting)
	target := p.target(a, where, token, known)
	target.Claim, target.Expires = said.Position.Position(), binding.Expires
	if url := p.locationURL(known, token); url != "" {
		target.URIs = []string{url}
	}
	return target
}

func (p *PONA) resolve(a *atlas, c chain.Chain, id chain.ConnectionID, seen locdb.Sighting) locdb.Resolution {
	entry, _ := p.entryOf(c, id)
	return p.places.Resolve(locdb.Query{Site: a.site(), Chain: c, Connection: id, Key: p.hopKey, Seen: seen, Reported: entry.Place})
}

// target makes its pseudonym from secret.
func (p *PONA) target(a *atlas, where locdb.Resolution, secret string, known netip.Addr) held.Target {
	provider := p.agent.Provider()
	if own := p.agent.Address(); a.config.Provider.Contact == "" && own.Addr().IsUnspecified() {
		provider.Contact = "sip:" + netip.AddrPortFrom(known, own.Port()).String()
	}
	document := pidf.Supplier(provider).Anonymous(secret)
	document.Place, document.Method = where.Place, where.Method
	return held.Target{Document: document, Routes: func(service string) held.Routes {
		place := cmp.Or(where.Routable(), where.Place)
		return held.Routes{Service: a.router.Route(time.Now(), service, place).Service, URIs: a.uris(service, place)}
	}}
}

func (p *PONA) presence(token string) (sip.Presence, bool) {
	target, found := p.byLocationToken(token, netip.Addr{}) // the agent names the provider itself
	return sip.Presence{Place: target.Place, Method: target.Method, Claim: target.Claim, Expires: target.Expires}, found
}

// byIdentity answers a trusted peer: from the device's latest call, or else from the database.
func (p *PONA) byIdentity(who held.Identity, known netip.Addr) (held.Target, bool) {
	if _, rest, isURI := strings.Cut(who.URI, ":"); isURI {
		token, _, _ := strings.Cut(rest, "@")
		if binding, err := p.bindings.byToken(strings.ToLower(token)); err == nil {
			return p.targetOf(binding, known), true
		}
		return p.byLocationToken(token, known)
	}
	if id, called := p.callers.latest(who.MAC); called {
		if binding, err := p.bindings.byConnection(id); err == nil {
			return p.targetOf(binding, known), true
		}
	}
	a, seen := p.atlas.Load(), locdb.Sighting{Address: who.Address.String()}
	where, found := p.places.LocateSighting(a.site(), seen, who.MAC)
	if !found && who.MAC.Unicast() { // it may be no terminal
		if where, found = p.places.LocateSighting(a.site(), locdb.Sighting{BSSID: who.MAC.String(), Chassis: who.MAC.String()}, chain.MAC{}); !found {
			where, found = p.places.LocatePort(a.site(), who.MAC, "")
		}
	}
	return p.target(a, where, rand.Text(), known), found
}
