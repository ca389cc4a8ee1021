package locdb

import (
	"iter"
	"net/netip"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placekey"
	"github.com/emsvc/emsvc/location"
)

// Place is what the operator has recorded of a node, a port, a radio, a subnet or a terminal.
type Place struct {
	// Key is as `pona locations show` takes it, such as "chassis sw1 port Gi1/0/1".
	Key      string            `json:"key"`
	Location location.Location `json:"location"`
	// Numbers are callback numbers, as they were written. Not every one can be dialled.
	Numbers     []string `json:"numbers,omitempty"`
	Description string   `json:"description,omitempty"`
	Source      string   `json:"source,omitempty"` // such as "aps.csv row 7"
}

// Places is the file that `pona locations` keeps, as it was when it was opened. It is safe for
// concurrent use. A nil or closed one finds nothing, and nor does a look-up that meets a damaged page.
type Places struct{ file *placedb.Reader }

// OpenPlaces maps the file without reading it all. A missing file is an empty database.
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

// Close ends any iteration that is under way.
func (p *Places) Close() error { return p.reader().Close() }

// Node finds a whole relay or PONA.
func (p *Places) Node(node chain.MAC) (Place, bool) {
	return placeOf(p.reader().Get(placekey.Node(node, "")))
}

// NodePort finds that port only.
func (p *Places) NodePort(node chain.MAC, port string) (Place, bool) {
	if port == "" {
		return Place{}, false
	}
	return placeOf(p.reader().Get(placekey.Node(node, port)))
}

// BSSID finds that radio, or else the narrowest wildcard that covers it.
func (p *Places) BSSID(bssid chain.MAC) (Place, bool) { return placeOf(p.reader().BSSID(bssid)) }

// Switch finds a whole switch by its LLDP chassis id: a MAC in any spelling, or a name.
func (p *Places) Switch(chassis string) (Place, bool) {
	return placeOf(p.reader().Get(placekey.Switch(chassis, "")))
}

// SwitchPort finds that port only, by its short or its long name.
func (p *Places) SwitchPort(chassis, port string) (Place, bool) {
	key := placekey.Switch(chassis, port)
	if key.Parts().Port == "" {
		return Place{}, false
	}
	return placeOf(p.reader().Get(key))
}

// Subnet finds the smallest subnet that holds an address.
func (p *Places) Subnet(address netip.Addr) (Place, bool) { return placeOf(p.reader().Subnet(address)) }

// Terminal finds a device that never moves.
func (p *Places) Terminal(mac chain.MAC) (Place, bool) {
	return placeOf(p.reader().Get(placekey.Terminal(mac)))
}

// All yields every place. Named places, which only others refer to, have a Key that starts with "place ".
func (p *Places) All() iter.Seq[Place] {
	return func(yield func(Place) bool) {
		for record, err := range p.reader().Records() {
			if place, ok := placeOf(&record, err); ok && !yield(place) {
				return
			}
		}
	}
}

// Locations yields each distinct location once, with the Key of one place that has it.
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
