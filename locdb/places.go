package locdb

import (
	"iter"
	"net/netip"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placekey"
	"github.com/emsvc/emsvc/location"
)

// Place is a row of the operator's location database. It describes a node, a port, a radio, a subnet or a terminal.
type Place struct {
	// Key identifies the row as `pona locations show` does, such as "chassis sw1 port Gi1/0/1".
	Key      string            `json:"key"`
	Location location.Location `json:"location"`
	// Numbers are callback numbers as the operator wrote them. They may not all be dialable.
	Numbers     []string `json:"numbers,omitempty"`
	Description string   `json:"description,omitempty"`
	Source      string   `json:"source,omitempty"` // such as "aps.csv row 7"
}

// Places is a snapshot of the location database that `pona locations` maintains. It is safe for concurrent use. A nil
// or closed Places finds nothing, and so does a lookup that meets a damaged page.
type Places struct{ file *placedb.Reader }

// OpenPlaces memory-maps the file, without reading all of it. A missing file is an empty database.
func OpenPlaces(path string) (*Places, error) {
	file, err := placedb.Open(path)
	if err != nil {
		return nil, err
	}
	return &Places{file}, nil
}

func (p *Places) reader() *placedb.Reader {
	if p == nil || p.file == nil {
		return new(placedb.Reader)
	}
	return p.file
}

// Close unmaps the file, and ends any iteration in progress.
func (p *Places) Close() error { return p.reader().Close() }

// Node returns the row for a whole relay or PONA.
func (p *Places) Node(node chain.MAC) (Place, bool) {
	return placeOf(p.reader().Get(placekey.Node(node, "")))
}

// NodePort returns the row for a node's port. It does not fall back to the node's row.
func (p *Places) NodePort(node chain.MAC, port string) (Place, bool) {
	if port == "" {
		return Place{}, false
	}
	return placeOf(p.reader().Get(placekey.Node(node, port)))
}

// BSSID returns the row for a radio, or else for the narrowest wildcard that covers it.
func (p *Places) BSSID(bssid chain.MAC) (Place, bool) { return placeOf(p.reader().BSSID(bssid)) }

// Switch returns the row for a whole switch. chassis is its LLDP chassis ID: a MAC in any notation, or a name.
func (p *Places) Switch(chassis string) (Place, bool) {
	return placeOf(p.reader().Get(placekey.Switch(chassis, "")))
}

// SwitchPort returns the row for a switch port, by its short or its long name. It does not fall back to the switch's
// row.
func (p *Places) SwitchPort(chassis, port string) (Place, bool) {
	key := placekey.Switch(chassis, port)
	if key.Parts().Port == "" {
		return Place{}, false
	}
	return placeOf(p.reader().Get(key))
}

// Subnet returns the row for the smallest subnet that contains an address.
func (p *Places) Subnet(address netip.Addr) (Place, bool) { return placeOf(p.reader().Subnet(address)) }

// Terminal returns the row for a device that never moves.
func (p *Places) Terminal(mac chain.MAC) (Place, bool) {
	return placeOf(p.reader().Get(placekey.Terminal(mac)))
}

// All yields every row. The Key of a named location, which other rows refer to, starts with "place ".
func (p *Places) All() iter.Seq[Place] {
	return func(yield func(Place) bool) {
		for record, err := range p.reader().Records() {
			if place, ok := placeOf(&record, err); ok && !yield(place) {
				return
			}
		}
	}
}

// Locations yields each distinct location once, with the Key of one row that has it.
func (p *Places) Locations() iter.Seq2[location.Location, string] {
	return func(yield func(location.Location, string) bool) {
		for shared, err := range p.reader().Locations() {
			if l, damage := shared.Location.Unpack(); err == nil && damage == nil && !yield(l, shared.Holder.String()) {
				return
			}
		}
	}
}

func placeOf(r *placedb.Record, err error) (Place, bool) {
	if r == nil || err != nil {
		return Place{}, false
	}
	l, err := r.Location.Unpack()
	return Place{r.Key.String(), l, r.Numbers.List(), r.Description, r.Source}, err == nil
}
