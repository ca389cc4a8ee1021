package locdb

import (
	"fmt"
	"iter"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/places/placekey"
	"github.com/emsvc/emsvc/location"
)

const (
	// staleAfter is how long a relay may be silent before its record is reported as stale.
	staleAfter = 24 * time.Hour
	// sameRegion is how near the site, in metres, a corrected position must be for the correction to be suggested.
	sameRegion = 100_000
	// nextDoor is the distance in metres within which a position counts as the site's own.
	nextDoor = 200
)

// namesFloor finds a floor in free text. Microsoft Teams has no field for the floor.
var namesFloor = regexp.MustCompile(`(?i)\b(floor|level|fl|flr|basement)\b`)

// Finding is a problem with a location that would affect a call.
type Finding struct {
	// Kind is no-location, stale, conflict, swapped-coordinates, missing-street, missing-floor, invalid-address, no-psap or moved.
	Kind    string `json:"kind"`
	Subject string `json:"subject"`
	Detail  string `json:"detail"`
}

func (f Finding) String() string { return f.Subject + ": " + f.Detail }

// Conflict is the [Finding.Kind] of a location that another location rules out.
const Conflict = "conflict"

// Auditor finds problems in a site's locations before a call depends on them.
type Auditor struct {
	Site
	DB   *DB
	PONA chain.MAC
	Now  time.Time
	// Served, if set, reports whether a PSAP is known to serve a location, and whether that lookup is still pending.
	Served func(location.Location) (served, pending bool)
	// Invalid, if set, returns the elements that validation rejected.
	Invalid func(location.Location) []string
}

// All checks every node that has reported, and every row of the location database.
func (a Auditor) All() iter.Seq[Finding] {
	return func(yield func(Finding) bool) {
		each := func(findings []Finding) bool {
			return !slices.ContainsFunc(findings, func(f Finding) bool { return !yield(f) })
		}
		moving := slices.ContainsFunc(a.DB.Node(a.PONA).Ports, func(p Port) bool { return p.Moving })
		if !moving && !each(a.place("the PONA's [location]", a.Default, false)) {
			return
		}
		for _, findings := range a.Nodes() {
			if !each(findings) {
				return
			}
		}
		for row := range a.Places.All() {
			if !each(a.row(row.Location, row.Key)) {
				return
			}
		}
	}
}

// Nodes checks every node that has reported.
func (a Auditor) Nodes() iter.Seq2[chain.MAC, []Finding] {
	return func(yield func(chain.MAC, []Finding) bool) {
		for _, n := range a.DB.Nodes() {
			if !yield(n.Address, a.Node(n)) {
				return
			}
		}
	}
}

// Node checks one of the database's nodes.
func (a Auditor) Node(n Node) (findings []Finding) {
	subject := "node " + n.Address.String()
	if n.silent(a.Now) {
		findings = append(findings, Finding{"stale", subject, "has not been heard since " + n.Seen.Format(time.DateOnly)})
	}
	if parent, _ := n.parent(); n.moved() && len(n.Usual) > 0 {
		name := func(link Link) string { return fmt.Sprintf("node %s port %s", link.Node, a.DB.portAt(link).Name) }
		findings = append(findings, Finding{"moved", subject,
			fmt.Sprintf("is now connected to %s, and was connected to %s: check its location, then run `pona audit --accept`", name(parent), name(n.Usual[0]))})
	}
	for _, port := range n.Ports {
		servesCallers := a.isRelay(n) && !a.DB.isTrunk(n.Address, port) && port.Number != chain.GatewayPort
		for _, f := range a.port(n, port, servesCallers) {
			// Report each problem once for the node, and list all the ports that have it.
			if at := slices.IndexFunc(findings, func(other Finding) bool { return other.Detail == f.Detail }); at >= 0 {
				findings[at].Subject += ", " + port.Name
			} else {
				findings = append(findings, f)
			}
		}
	}
	return findings
}

func (a Auditor) isRelay(n Node) bool { return n.Address != a.PONA && !n.PONA }

func (a Auditor) port(n Node, port Port, serves bool) (findings []Finding) {
	r := a.DB.resolveAt(a.Site, n, port)
	hop := r.Hops[0]
	add := func(kind, detail string) { findings = append(findings, Finding{kind, hop.name(), detail}) }
	if hop.Overruled != "" {
		add(Conflict, hop.Overruled)
	}
	switch {
	case hop.Beyond != "":
		add(Conflict, fmt.Sprintf("is said to be at %s, which is %s from the nodes above it; callers get the location %s", hop.Location, hop.Beyond, r.Place))
		return append(findings, a.swapped(hop.name(), hop.Location)...)
	case hop.Location.IsZero() && !r.Place.Inside() && (serves || r.Place.IsZero()) && a.isRelay(n):
		add("no-location", "has no location")
	case !a.atTheSite(r.Place) || serves || r.Place.Inside():
		if !hop.moving && !r.Place.IsZero() && (a.isRelay(n) || hop.own) {
			findings = append(findings, a.place(hop.name(), r.Routable(), serves)...)
		}
	}
	return findings
}

// atTheSite reports whether a location has the PONA's own address, which has been checked already.
func (a Auditor) atTheSite(place location.Location) bool {
	gap, _ := a.Default.Gap(place.Position) // A relay's report rounds the position.
	return place.Address().Civic == a.Default.Address().Civic && place.Known() == a.Default.Known() && gap < 1
}

func (a Auditor) row(place location.Location, name string) []Finding {
	key, _ := placekey.Parse(name) // The database wrote this key, so it is valid.
	parts := key.Parts()
	if node, err := placekey.ParseMAC(parts.Node); err == nil {
		if ports := a.DB.Node(node).Ports; len(ports) > 0 {
			if parts.Port != "" && !slices.ContainsFunc(ports, func(p Port) bool { return p.Name == parts.Port }) {
				return []Finding{{"stale", name, "is in the database, but the node has no such port"}}
			}
			return nil // The row has been checked with its node.
		}
		above, _ := a.Places.Node(node)
		place = above.Location.Address().Refine(place)
	}
	if parts.Chassis != "" && parts.Port != "" {
		above, _ := a.Places.Switch(parts.Chassis)
		place = above.Location.Address().Refine(place)
	}
	// A subnet, a whole switch or a named location may cover a whole building, and so needs no floor.
	return a.place(name, place, parts.Port != "" || parts.BSSID != "" || parts.Terminal != "")
}

func (a Auditor) place(subject string, place location.Location, needsFloor bool) (findings []Finding) {
	add := func(kind, detail string) { findings = append(findings, Finding{kind, subject, detail}) }
	if place.IsZero() {
		add("no-location", "has no location")
		return findings
	}
	findings = a.swapped(subject, place)
	if gap, known := a.Default.Gap(place.Position); known && gap < nextDoor {
		if why := (location.Location{Civic: a.Default.Civic}).Beyond(place, 0); why != "" {
			add(Conflict, "has the site's coordinates, but an address "+why)
		}
	}
	if place.Street == "" && place.Landmark == "" {
		add("missing-street", "has no street")
	}
	if needsFloor && place.Floor == "" && !namesFloor.MatchString(place.Details) {
		add("missing-floor", "has no floor")
	}
	if a.Invalid != nil {
		if elements := a.Invalid(place); len(elements) > 0 {
			add("invalid-address", fmt.Sprintf("LoST validation rejects %s of %s", strings.Join(elements, ", "), place.Address()))
		}
	}
	if served, pending := a.served(place); a.Served != nil && !served && !pending && !place.Address().IsZero() {
		add("no-psap", "no PSAP is known to serve "+place.Address().String()+", so its calls take the default route")
	}
	return findings
}

func (a Auditor) served(place location.Location) (served, pending bool) {
	if a.Served == nil {
		return false, false
	}
	return a.Served(place)
}

// swapped looks for swapped coordinates or a wrong sign in a position that is far from the site, and that no PSAP
// serves.
func (a Auditor) swapped(subject string, place location.Location) []Finding {
	if !place.Known() {
		return nil
	}
	north, east := *place.Latitude, *place.Longitude
	// Being near the site proves nothing for the site's own position.
	itself := a.Default.Known() && *a.Default.Latitude == north && *a.Default.Longitude == east
	plausible := func(p location.Position) bool {
		if gap, known := a.Default.Gap(p); known && gap < sameRegion && !itself {
			return true
		}
		served, _ := a.served(location.Location{Position: p})
		return served
	}
	if plausible(place.Position) {
		return nil
	}
	for _, mistake := range []struct {
		what        string
		north, east float64
	}{{"latitude and longitude are swapped", east, north}, {"the longitude has the wrong sign", north, -east}, {"the latitude has the wrong sign", -north, east}} {
		corrected := location.Location{Position: location.Position{Latitude: &mistake.north, Longitude: &mistake.east}}
		if corrected.Check() == nil && plausible(corrected.Position) {
			return []Finding{{"swapped-coordinates", subject, fmt.Sprintf("%s: %v, %v should be %v, %v", mistake.what, north, east, mistake.north, mistake.east)}}
		}
	}
	return nil
}
