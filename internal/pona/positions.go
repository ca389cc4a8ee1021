package pona

import (
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/locdb"
)

// positionsOf is what the database adds to a node's own word of where its ports are, so that it can target alerts.
// What a call would inherit from the nodes above is left out: that is a guess, and must not withhold an alert.
func (a *atlas) positionsOf(db *locdb.DB, address chain.MAC) (positions []connection.PortPosition) {
	for _, port := range db.Node(address).Ports {
		if at := a.site().Own(address, port); at.Known() && at.LCI() != port.Location.LCI() && len(positions) < connection.MaxPortPositions {
			positions = append(positions, connection.PortPosition{Number: port.Number, Position: at.LCI()})
		}
	}
	return positions
}

// AlertPlaces returns what each known port tests an alert's area against, but for relays' geocodes, which they do not report.
func (q *Inquiry) AlertPlaces() (places []bulletin.Place) {
	own := node.RememberedAddress(q.config.Config)
	for _, n := range q.nodes.Nodes() {
		for _, port := range n.Ports {
			var place bulletin.Place
			if r, found := q.LocatePort(n.Address, port.Name); found && !port.Moving {
				place.Add(port.Location.Position)
				place.Add(r.Hops[0].Location.Position)
			}
			if n.Address == own {
				place.Geocodes = q.config.GeocodesOf(port.Name)
			}
			places = append(places, place)
		}
	}
	if places == nil { // the PONA has never run
		places = []bulletin.Place{{Geocodes: q.config.Geocodes}}
		places[0].Add(q.config.Location.Position)
	}
	return places
}
