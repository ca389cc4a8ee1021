package locator

import (
	"context"
	"iter"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/ecrit/dialplan"
	"github.com/emsvc/emsvc/internal/ecrit/psaproute"
	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/locdb"
	"github.com/emsvc/emsvc/sip"
)

// GeneralService is the service of a call that asks for no particular one.
const GeneralService = "urn:service:sos"

// lostLookupTimeout is how long a call waits for LoST about a location that was never looked up (RFC 6881 ED-32).
const lostLookupTimeout = 250 * time.Millisecond

// Settings is the locator's part of the configuration. It is not changed once it is in use.
type Settings struct {
	StateDir string
	// Location is the PONA's own, and the last resort for a caller.
	Location location.Location
	Spans    locdb.Spans
	// Route turns a SIP URI, or the name of a [route.NAME] table, into a route.
	Route func(entry string) (sip.Route, error)
	// DefaultRoutes are tried after those of the caller's location. Only test calls take TestRoutes.
	DefaultRoutes, TestRoutes []sip.Route
	ProbeInterval             time.Duration
	UsesLoST                  bool
}

// OpenPlaces opens the location database.
func (s *Settings) OpenPlaces() (*locdb.Places, error) { return locdb.OpenPlaces(s.PlacesPath()) }

// PlacesPath returns the file of the location database.
func (s *Settings) PlacesPath() string { return filepath.Join(s.StateDir, placedb.FileName) }

// NodesPath returns the file in which the PONA remembers the ports that relays have reported.
func (s *Settings) NodesPath() string { return filepath.Join(s.StateDir, "locations.db") }

// ConfiguredRoutes returns the default routes and the test routes, each once.
func (s *Settings) ConfiguredRoutes() (all []sip.Route) {
	for _, route := range slices.Concat(s.DefaultRoutes, s.TestRoutes) {
		all = appendNew(all, route)
	}
	return all
}

// IsDefault reports whether a URI is that of a default route.
func (s *Settings) IsDefault(uri string) bool { return slices.Contains(URIs(s.DefaultRoutes), uri) }

// TestOnlyURIs returns the routes that no real call takes.
func (s *Settings) TestOnlyURIs() []string { return slices.DeleteFunc(URIs(s.TestRoutes), s.IsDefault) }

// appendNew appends a route unless it is there already. Two accounts at one URI are two routes.
func appendNew(routes []sip.Route, route sip.Route) []sip.Route {
	if slices.ContainsFunc(routes, func(r sip.Route) bool { return r.String() == route.String() && r.Username == route.Username }) {
		return routes
	}
	return append(routes, route)
}

// URIs returns the URI of each route.
func URIs(routes []sip.Route) (uris []string) {
	for _, route := range routes {
		uris = append(uris, route.String())
	}
	return uris
}

// Snapshot is the locations and the PSAP routes at one time. A reload or an import replaces it as a whole.
type Snapshot struct {
	Settings *Settings
	// Places is nil, which reads as empty, if the database has never been readable.
	Places *locdb.Places
	Router *psaproute.Router
	// Nodes is what the relays have reported. All snapshots share it, and it has a lock of its own.
	Nodes *locdb.DB
}

// Site returns what package locdb needs to resolve a chain.
func (s *Snapshot) Site() locdb.Site {
	samePSAP := func(one, other location.Location) bool { return slices.Equal(s.mapped(one).URIs, s.mapped(other).URIs) }
	return locdb.Site{Places: s.Places, Default: s.Settings.Location, Spans: s.Settings.Spans, SamePSAP: samePSAP}
}

func (s *Snapshot) mapped(place location.Location) psaproute.Decision {
	return s.Router.Route(time.Now(), GeneralService, place)
}

// LocatePort returns where a caller on a node's port would be placed. Without a port, it returns where the node is.
func (s *Snapshot) LocatePort(node chain.MAC, port string) (_ locdb.Resolution, found bool) {
	return s.Nodes.LocatePort(s.Site(), node, port)
}

// LocateSighting returns the location of what a terminal sees, or of the terminal itself.
func (s *Snapshot) LocateSighting(seen locdb.Sighting, terminal chain.MAC) (_ locdb.Resolution, found bool) {
	return s.Nodes.LocateSighting(s.Site(), seen, terminal)
}

// Service returns the URN for what a caller has dialled. An unknown dial string gives the general service.
func (s *Snapshot) Service(dialled, country string) (urn string, known bool) {
	label, isTest := strings.CutPrefix(dialled, "test.")
	urn, isSiteService := s.Router.SiteService(label)
	switch {
	case !isSiteService:
		return dialplan.Service(dialled, country)
	case isTest:
		return strings.Replace(urn, ":sos", ":test.sos", 1), true
	}
	return urn, true
}

// Routes returns the routes for a location, followed by the default ones. It never waits, and the result is never empty.
func (s *Snapshot) Routes(service string, place location.Location) (routes []sip.Route, d psaproute.Decision) {
	d = s.Router.Route(time.Now(), service, place)
	for _, entry := range d.URIs {
		route, err := s.Settings.Route(entry)
		if err != nil {
			d.Why = append(d.Why, "left out: "+err.Error())
			continue
		}
		routes = appendNew(routes, route)
	}
	for _, route := range s.Settings.DefaultRoutes {
		routes = appendNew(routes, route)
	}
	return routes, d
}

// RouteURIs returns the URIs of [Snapshot.Routes].
func (s *Snapshot) RouteURIs(service string, place location.Location) []string {
	routes, _ := s.Routes(service, place)
	return URIs(routes)
}

// AwaitRoutes is [Snapshot.Routes] for a call. It waits briefly for LoST if that has never been asked about the location.
func (s *Snapshot) AwaitRoutes(ctx context.Context, service string, place location.Location) []sip.Route {
	routes, d := s.Routes(service, place)
	if !d.Pending {
		return routes
	}
	ctx, cancel := context.WithTimeout(ctx, lostLookupTimeout)
	defer cancel()
	err := s.Router.Fetch(ctx, service, place)
	if err == nil {
		routes, _ = s.Routes(service, place)
	}
	return routes
}

// Auditor returns the checker of the site's locations, as seen from one PONA.
func (s *Snapshot) Auditor(pona chain.MAC) locdb.Auditor {
	auditor := locdb.Auditor{Site: s.Site(), DB: s.Nodes, PONA: pona, Now: time.Now(), Invalid: s.Router.Invalid}
	if s.Router.Configured() {
		auditor.Served = func(place location.Location) (served, pending bool) {
			d := s.mapped(place)
			return len(d.URIs) > 0, d.Pending
		}
	}
	return auditor
}

// PortPositions returns the positions that the database adds to what a node reports of its ports. The node
// targets public alerts with them. A position that a call would only inherit from the nodes above is
// left out, because that is a guess, and a guess must not withhold an alert.
func (s *Snapshot) PortPositions(node chain.MAC) (positions []connection.PortPosition) {
	for _, port := range s.Nodes.Node(node).Ports {
		at := s.Site().Own(node, port)
		if at.Known() && at.LCI() != port.Location.LCI() && len(positions) < connection.MaxPortPositions {
			positions = append(positions, connection.PortPosition{Number: port.Number, Position: at.LCI()})
		}
	}
	return positions
}

// portLocations yields the location of the PONA, and of every port of its relays.
func (s *Snapshot) portLocations() iter.Seq[location.Location] {
	return func(yield func(location.Location) bool) {
		if !yield(s.Settings.Location) {
			return
		}
		for _, n := range s.Nodes.Nodes() {
			for _, port := range n.Ports {
				if r, found := s.LocatePort(n.Address, port.Name); found && !yield(r.Place) {
					return
				}
			}
		}
	}
}

// AllLocations yields every location that a call could have: those of the ports, and then the database's rows.
func (s *Snapshot) AllLocations() iter.Seq[location.Location] {
	return func(yield func(location.Location) bool) {
		for place := range s.portLocations() {
			if !yield(place) {
				return
			}
		}
		for place := range s.Places.Locations() {
			if !yield(place) {
				return
			}
		}
	}
}
