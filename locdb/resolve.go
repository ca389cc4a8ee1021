package locdb

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

// Site is the operator's configuration for resolving locations.
type Site struct {
	Places *Places
	// Default is the location of a caller about whom nothing is known.
	Default location.Location
	Spans   Spans
	// SamePSAP, if set, reports whether calls from two locations are routed to the same PSAP.
	SamePSAP func(a, b location.Location) bool
}

// Spans are the greatest distances in metres that one link can cover, including any ordinary switches. Zero means the
// default: 10 km for Wire and 15 km for Radio. A tunnel has no limit.
type Spans struct {
	Wire  uint32 `toml:"wire"`
	Radio uint32 `toml:"radio"`
}

func (s Spans) of(medium chain.Medium) float64 {
	const wire, radio, wiMAX = 10_000, 15_000, 50_000
	switch {
	case medium == chain.MediumEthernet:
		return float64(cmp.Or(s.Wire, wire))
	case medium == chain.MediumWiMAX:
		return float64(max(s.Radio, wiMAX))
	case medium.Radio():
		return float64(cmp.Or(s.Radio, radio))
	}
	return math.Inf(1)
}

// Query is a call's chain, with what is needed to verify and locate it.
type Query struct {
	Site
	Chain      chain.Chain
	Connection chain.ConnectionID
	// Key returns the key that a hop ought to be tagged with, if its node is enrolled.
	Key  func(chain.Hop) (chain.Key, bool)
	Seen Sighting
	// Reported is the terminal's location as an access point reported it (RFC 5580). It is treated as a claim.
	Reported location.Location
}

// Resolution is where a caller is.
type Resolution struct {
	Place location.Location
	// Verified is the location without any unverified claims.
	Verified location.Location
	Method   string   // as PIDF-LO names it
	Numbers  []string // callback numbers for the location
	Hops     []Hop    // nearest the caller first
	// Notes tell a call-taker what is uncertain, and why.
	Notes []string
	// Steps tell an operator how the location was found.
	Steps []string
}

// Routable returns the verified location to use for choosing a PSAP. An address without coordinates would match no
// service boundary, so it takes the coordinates of the nearest upstream node in the same town.
func (r Resolution) Routable() location.Location {
	place := r.Verified
	town := location.Location{Civic: location.Civic{Country: place.Country, State: place.State, City: place.City}}
	for _, hop := range r.Hops {
		if !place.Known() && hop.Verified && hop.Beyond == "" && town.Contradicts(hop.Location) == "" {
			place.Position = hop.Location.Position
		}
	}
	return place
}

// Hop is a hop with what is known of its port.
type Hop struct {
	chain.Hop
	Verified bool
	Stale    bool // our copy of the port's location is missing or out of date
	Forged   bool // it has an enrolled node's address, but not a valid tag of that node
	PortName string
	Location location.Location
	// Beyond is the reason why upstream nodes rule out the hop's location. Overruled is the reason why the database
	// replaced the location that the node reported.
	Beyond, Overruled string

	own, moving bool
	source      string // where the location came from, for people to read
	numbers     []string
}

func (h Hop) name() string { return "node " + h.Node.String() + " port " + h.PortName }

// Resolve returns the caller's location, as exactly as the verified hops give it. Unverified claims may refine it, and
// are marked as unverified.
func (db *DB) Resolve(q Query) Resolution {
	r := Resolution{Hops: make([]Hop, 0, q.Chain.Len())}
	verified := q.Chain.Verified(q.Connection, q.Key)
	for i := range q.Chain.Len() {
		r.Hops = append(r.Hops, db.describe(q, i, i < verified))
	}
	r.follow(q.Site, r.Hops[:verified])
	if verified > 0 {
		if last := r.Hops[verified-1]; last.Stale {
			r.note("The record of the caller's port is missing or out of date, so floor and room are not given.")
		} else if last.Location.IsZero() && verified > 1 {
			r.note("The node nearest the caller has no location. This is that of a node further up.")
		}
	}
	if unverified := r.Hops[verified:]; len(unverified) > 0 && !q.Seen.Phone.notAtSource(r.Hops) {
		r.claimOfHops(unverified)
	}
	if verified > 0 {
		r.claimOfTerminal(q, r.leaveGateway(q.Seen.Phone, r.Hops[verified-1]))
		r.claimOfAccessPoint(q, r.Hops[verified-1])
	}
	r.claimOfPhone(q.Seen.Phone)
	slices.Reverse(r.Hops)
	return r
}

func (r *Resolution) note(text string) {
	r.Notes, r.Steps = append(r.Notes, text), append(r.Steps, text)
}

// portsOf returns what a node has reported and what has been claimed for it.
func (db *DB) portsOf(node chain.MAC) (reported, claimed []Port, hasReported bool) {
	db.mu.RLock()
	defer db.mu.RUnlock()
	reported, hasReported = db.reports[node]
	return reported, db.claims[node], hasReported
}

// describe returns hop i of the chain, with its port's name and location.
func (db *DB) describe(q Query, i int, verified bool) Hop {
	hop := Hop{Hop: q.Chain.Hop(i), Verified: verified}
	ports, claimed, hasReported := db.portsOf(hop.Node)
	key, enrolled := q.Key(hop.Hop)
	switch {
	case enrolled && q.Chain.Authentic(i, key, q.Connection):
		hop.Stale = true // This stays unless the node's report has the port, with the same digest.
	case enrolled || hasReported && (claimed == nil || hop.KeyNumber != 0):
		// The hop uses an enrolled node's address without its key, and must not get that node's location.
		ports, hop.Forged = nil, true
	default:
		ports = claimed
	}
	port := Port{Name: fmt.Sprint(hop.Port)}
	position := location.Location{Position: location.LCI(hop.Position).Position()}
	hop.Location = position
	if at := slices.IndexFunc(ports, func(p Port) bool { return p.Number == hop.Port }); at >= 0 {
		port = ports[at]
		hop.Stale = port.Digest != hop.Digest
		if hop.Stale {
			hop.Location = port.Location.Address().Refine(position)
		} else {
			hop.Location, hop.own, hop.moving = port.Location, port.Own, port.Moving
		}
	}
	if hop.moving && position.Known() {
		hop.Location.Position = position.Position
	}
	hop.PortName = port.Name
	if !hop.Forged {
		hop.applyDatabase(q.Site, port.Address)
	}
	return hop
}

// applyDatabase overrides the node's self-reported location with the database's. It keeps any self-reported details
// that are more exact and do not conflict.
func (h *Hop) applyDatabase(site Site, address chain.MAC) {
	places := site.Places
	h.source = "the node's own report"
	node, hasNode := places.Node(h.Node)
	row, exact := places.NodePort(h.Node, h.PortName)
	if !exact && h.Medium.Radio() && address.Unicast() {
		row, exact = places.BSSID(address)
	}
	switch {
	case exact:
		row.Location = node.Location.Address().Refine(row.Location)
	case !hasNode:
		return
	case h.Medium.Radio():
		row = node
	default: // A cable may lead anywhere in the building.
		row = node
		row.Location = node.Location.Address()
	}
	reported := h.Location
	if h.moving {
		row.Location.Position = reported.Position
	}
	h.source, h.numbers = fmt.Sprintf("the database (%s, from %s)", row.Key, row.Source), row.Numbers
	if what := row.Location.Contradicts(reported); what != "" {
		// For a wired port without its own location, the node has reported only where the cable starts.
		if leadsAway := exact && !h.own && !h.Medium.Radio(); !leadsAway || reported.Beyond(row.Location, site.Spans.of(h.Medium)) != "" {
			h.Overruled = fmt.Sprintf("the database has %s; what the node says is %s: %s", row.Location, what, reported)
		}
		h.Location, h.own = reported.Address().Refine(row.Location), exact
	} else {
		h.Location, h.own = row.Location.Fill(reported), h.own || exact
	}
	h.Stale = h.Stale && !exact && !row.Location.Inside()
}

// follow computes the location by walking the hops from the PONA towards the caller. Each hop's location is completed
// from the upstream address, but never from an upstream floor or room, which belong to that other node.
func (r *Resolution) follow(site Site, hops []Hop) {
	r.Method = "Default"
	place, maxFromPlace := site.Default.Address(), math.Inf(1)
	// anchor is the last known position. It still limits the nodes downstream of one that gave only an address.
	// maxFromAnchor and maxFromPlace are how far the links since then can reach.
	anchor, maxFromAnchor := location.Location{}, math.Inf(1)
	for i := range hops {
		hop := &hops[i]
		// An access point at the end of a cable whose room is known is in that room.
		cabled := i > 0 && hops[i-1].own && !hops[i-1].Medium.Radio() && hops[i-1].Beyond == ""
		if !hop.moving {
			hop.Beyond = cmp.Or(anchor.Beyond(hop.Location, maxFromAnchor), place.Beyond(hop.Location, maxFromPlace))
		}
		switch {
		case hop.Beyond != "":
			if !cabled || !hop.Medium.Radio() {
				place = r.widen(place)
			}
			r.note(fmt.Sprintf("CONFLICT: %s is said to be at %s. That is %s, which its link cannot span, so the location of the node above it is given.", hop.name(), hop.Location, hop.Beyond))
		case hop.Location.IsZero():
			if !cabled || !hop.Medium.Radio() || hop.Stale {
				place = r.widen(place)
			}
			r.Steps = append(r.Steps, hop.name()+" has no location")
		default:
			place = r.applyHop(place, *hop, i > 0)
			if hop.Location.Known() || hop.Location.Country+hop.Location.State != "" && !place.Known() {
				maxFromPlace = 0
			}
		}
		if i == 0 && !place.IsZero() {
			maxFromPlace = 0
		}
		if maxFromPlace == 0 && place.Known() {
			anchor.Position, maxFromAnchor = place.Position, 0
		}
		maxFromPlace, maxFromAnchor = maxFromPlace+site.Spans.of(hop.Medium), maxFromAnchor+site.Spans.of(hop.Medium)
	}
	r.Place, r.Verified = place, place
}

// widen drops the upstream floor and room, and with them the room's callback numbers.
func (r *Resolution) widen(place location.Location) location.Location {
	if place.Inside() {
		r.Numbers = nil
	}
	return place.Address()
}

// applyHop returns a hop's location completed from the upstream one, and records the method and the callback numbers.
func (r *Resolution) applyHop(above location.Location, hop Hop, relay bool) location.Location {
	if hop.Location.Street != "" {
		above.Building = "" // One address may have many buildings.
	}
	r.Steps = append(r.Steps, hop.name()+" is at "+hop.Location.String()+", by "+hop.source)
	if hop.Overruled != "" {
		r.Steps = append(r.Steps, hop.Overruled)
	}
	r.Numbers = hop.numbers
	switch {
	case hop.moving:
		r.Method = "GPS"
	case hop.Medium.Radio():
		r.Method = "802.11"
	case hop.own || relay:
		r.Method = "Wiremap"
	}
	return above.Address().Refine(hop.Location)
}
