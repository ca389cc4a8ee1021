package locdb

import (
	"fmt"
	"slices"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

func hopAt(site Site, node chain.MAC, port Port) Hop {
	hop := Hop{
		Hop:      chain.Hop{Node: node, Port: port.Number, Medium: port.Medium},
		Verified: true, PortName: port.Name, Location: port.Location, own: port.Own, moving: port.Moving,
	}
	hop.applyDatabase(site, port.Address)
	return hop
}

func (db *DB) portAt(link Link) Port {
	ports := db.Node(link.Node).Ports
	if at := slices.IndexFunc(ports, func(p Port) bool { return p.Number == link.Port }); at >= 0 {
		return ports[at]
	}
	return Port{Number: link.Port, Name: fmt.Sprint(link.Port), Medium: link.Medium}
}

// resolveAt is like [DB.Resolve] for a caller on a port. It uses the path that the node's frames last took.
func (db *DB) resolveAt(site Site, n Node, port Port) (r Resolution) {
	r.Hops = make([]Hop, 0, len(n.Path)+1)
	for _, link := range n.Path {
		r.Hops = append(r.Hops, hopAt(site, link.Node, db.portAt(link)))
	}
	r.Hops = append(r.Hops, hopAt(site, n.Address, port))
	if len(n.Path) == 0 {
		site = Site{} // Without a path, nothing shows that the node is near the PONA.
	}
	r.follow(site, r.Hops)
	slices.Reverse(r.Hops)
	return r
}

// radio returns the name of a radio port, preferably one that has the node's own location, or "". A wired port's report
// lacks the node's floor and room.
func (n Node) radio() (name string) {
	for _, p := range n.Ports {
		if p.Medium.Radio() && !p.Own {
			return p.Name
		} else if p.Medium.Radio() && name == "" {
			name = p.Name
		}
	}
	return name
}

// LocatePort returns the location that a caller on a node's port would get. If name is empty, it returns the node's
// location.
func (db *DB) LocatePort(site Site, node chain.MAC, name string) (_ Resolution, found bool) {
	n := db.Node(node)
	if name == "" {
		name = n.radio()
	}
	port := Port{Name: name, Medium: chain.MediumEthernet}
	at := slices.IndexFunc(n.Ports, func(p Port) bool { return p.Name == name || name == "" && !p.Own })
	if at >= 0 {
		port = n.Ports[at]
	}
	if name == "" {
		port = Port{Name: "(none)", Medium: chain.MediumWiFi, Moving: port.Moving, Location: port.Location} // A radio port is where its node is.
	}
	r := db.resolveAt(site, n, port)
	return r, !r.Place.IsZero() && (at >= 0 || !r.Hops[0].Location.IsZero())
}

// Own returns a port's location from the node's report and the database alone, without anything from upstream nodes.
func (s Site) Own(node chain.MAC, port Port) location.Location { return hopAt(s, node, port).Location }

// LocateSighting returns the location that the nodes' reports or the database give for a terminal's sighting.
func (db *DB) LocateSighting(site Site, seen Sighting, terminal chain.MAC) (_ Resolution, found bool) {
	if bssid := new(chain.MAC); bssid.UnmarshalText([]byte(seen.BSSID)) == nil {
		for _, n := range db.Nodes() {
			if at := slices.IndexFunc(n.Ports, func(p Port) bool { return p.Address == *bssid && p.Medium.Radio() }); at >= 0 {
				return db.LocatePort(site, n.Address, n.Ports[at].Name)
			}
		}
	}
	row, method, found := site.Places.Find(seen, terminal)
	if !found {
		return Resolution{}, false
	}
	if row.Location.Address().IsZero() { // The row has only a floor or a room, in whichever building the call comes from.
		row.Location = site.Default.Address().Refine(row.Location)
	}
	return Resolution{Place: row.Location, Method: method, Numbers: row.Numbers, Steps: []string{
		fmt.Sprintf("the database has %s, from %s", row.Key, row.Source),
		"in a call this is self-reported by the terminal: it is marked as a claim, and used only where it fits the verified location",
	}}, true
}
