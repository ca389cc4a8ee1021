// Package lis is the PONA's location information server (LIS).
//
// It answers a PSAP that dereferences a caller's location URI, by HTTP or by SIP presence. It also answers
// trusted systems that ask where a device is (HELD, RFC 5985), or which PSAP serves a location (LoST, RFC 5222).
// It only reads the bindings and the locator, and is safe for concurrent use.
package lis

import (
	"cmp"
	"crypto/rand"
	"net/netip"
	"strings"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/ecrit/held"
	"github.com/emsvc/emsvc/internal/ecrit/pidf"
	"github.com/emsvc/emsvc/internal/pona/binding"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/pona/locator"
	"github.com/emsvc/emsvc/locdb"
	"github.com/emsvc/emsvc/sip"
)

// Settings is the server's part of the configuration. It is not changed once it is in use.
type Settings struct {
	// URL is where PSAPs reach the listener, if that is not the listener's own address.
	URL string
	TLS bool
	// Trusted may use HELD and LoST.
	Trusted []netip.Prefix
	// Provider is as the operator wrote it, without defaults.
	Provider sip.Provider
}

// Agent is what the server needs to know of the PONA's SIP user agent.
type Agent interface {
	Address() netip.AddrPort
	Provider() sip.Provider
}

// Server answers questions about locations. Set its fields before use.
type Server struct {
	Bindings *binding.Store
	Locator  *locator.Locator
	Agent    Agent
	// Listening returns the address of the HTTP listener, or the zero value while there is none.
	Listening func() netip.AddrPort
	Settings  func() *Settings
	Health    *health.Registry

	lost lostHandler
}

// Presence returns where the caller of a SIP location URI is now.
func (s *Server) Presence(locationToken string) (_ sip.Presence, found bool) {
	target, found := s.byLocationToken(locationToken, netip.Addr{}) // The SIP agent names the provider itself.
	return sip.Presence{Place: target.Place, Method: target.Method, Claim: target.Claim, Expires: target.Expires}, found
}

// byLocationToken returns where the caller of a location URI is now. local is the PONA's address as the client knows it.
func (s *Server) byLocationToken(token string, local netip.Addr) (_ held.Target, found bool) {
	b, err := s.Bindings.ByLocationToken(token)
	if err != nil {
		return held.Target{}, false
	}
	return s.callerOf(b, local), true
}

// byIdentity answers a trusted client, from the device's latest call or else from the location database.
func (s *Server) byIdentity(who held.Identity, local netip.Addr) (_ held.Target, found bool) {
	if _, rest, isURI := strings.Cut(who.URI, ":"); isURI {
		token, _, _ := strings.Cut(rest, "@")
		if b, err := s.Bindings.ByToken(strings.ToLower(token)); err == nil {
			return s.callerOf(b, local), true
		}
		return s.byLocationToken(token, local)
	}
	if b, err := s.Bindings.ByTerminal(who.MAC); err == nil {
		return s.callerOf(b, local), true
	}
	where, found := s.lookUp(who)
	return s.target(where, rand.Text(), local), found
}

// lookUp tries an identity as a terminal, then as a radio or a switch, and then as a node.
func (s *Server) lookUp(who held.Identity) (where locdb.Resolution, found bool) {
	snapshot := s.Locator.Snapshot()
	where, found = snapshot.LocateSighting(locdb.Sighting{Address: who.Address.String()}, who.MAC)
	if found || !who.MAC.Unicast() {
		return where, found
	}
	where, found = snapshot.LocateSighting(locdb.Sighting{BSSID: who.MAC.String(), Chassis: who.MAC.String()}, chain.MAC{})
	if found {
		return where, true
	}
	return snapshot.LocatePort(who.MAC, "")
}

// callerOf returns where a binding's caller is now.
func (s *Server) callerOf(b callback.Binding, local netip.Addr) held.Target {
	reported, token := binding.ReportedLocationOf(b), binding.LocationToken(b.Connection, b.Token)
	where := s.Locator.Locate(b.Chain, b.Connection, reported.Sighting)
	target := s.target(where.Resolution, token, local)
	target.Claim, target.Expires = reported.Position.Position(), b.Expires
	if url := s.LocationURL(local, token); url != "" {
		target.URIs = []string{url}
	}
	return target
}

// target returns the answer for a location. The document names its subject by a pseudonym, which is made from secret.
func (s *Server) target(where locdb.Resolution, secret string, local netip.Addr) held.Target {
	provider := s.Agent.Provider()
	if own := s.Agent.Address(); s.Settings().Provider.Contact == "" && own.Addr().IsUnspecified() {
		provider.Contact = "sip:" + netip.AddrPortFrom(local, own.Port()).String()
	}
	document := pidf.Supplier(provider).Anonymous(secret)
	document.Place, document.Method = where.Place, where.Method
	routes := func(service string) held.Routes {
		snapshot, place := s.Locator.Snapshot(), cmp.Or(where.Routable(), where.Place)
		return held.Routes{Service: snapshot.Router.Route(time.Now(), service, place).Service, URIs: snapshot.RouteURIs(service, place)}
	}
	return held.Target{Document: document, Routes: routes}
}
