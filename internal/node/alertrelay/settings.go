package alertrelay

import (
	"slices"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/alerting/flood"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/location"
)

// Settings are what the alert relay needs to know of its node.
type Settings struct {
	SigningKey sitekey.Key     // the site's public key, which verifies alerts
	Publisher  flood.Publisher // zero on a relay; the URI comes from [Relay.SetURI]
	Uplink     topology.Peer
	Neighbours []topology.Neighbour
	EdgeLimit  uint32 // a port's rate limit in frames a second, of which alerts use at most half
	Ports      []Port
}

// Port is one of the node's ports.
type Port struct {
	Number   uint16
	Exit     bpf.Exit
	VLANs    []uint16
	Serving  bool // no node nearer the PONA serves the terminals here
	Geocodes []bulletin.Geocode
	Position location.Position // as the node knows it
	Moving   bool              // the position is from gpsd
}

// forFlood converts the settings. The positions are those in the PONA's database.
func (s Settings) forFlood(located []connection.PortPosition, uri string) flood.Setting {
	setting := flood.Setting{
		Site: s.SigningKey, Publisher: s.Publisher, Uplink: floodPeer(s.Uplink), Authenticated: map[flood.Peer]bool{},
		Rate: int(min(s.EdgeLimit/2, flood.MaxRate)),
	}
	setting.Publisher.URI = uri
	for _, neighbour := range s.Neighbours {
		setting.Authenticated[floodPeer(neighbour.Peer)] = neighbour.Authenticated
	}
	for _, p := range s.Ports {
		setting.Ports = append(setting.Ports, flood.Port{Number: int(p.Number), VLANs: p.VLANs, Serving: p.Serving, Place: p.place(located)})
	}
	return setting
}

func floodPeer(p topology.Peer) flood.Peer {
	return flood.Peer{Port: int(p.Port), VLAN: p.VLAN, Address: p.Address}
}

// place returns what alert areas are matched against. If the node and the PONA's database give different positions,
// it has both, so that a mistake in one of them withholds no alert.
func (p Port) place(located []connection.PortPosition) bulletin.Place {
	place := bulletin.Place{Geocodes: p.Geocodes}
	place.Add(p.Position)
	at := slices.IndexFunc(located, func(l connection.PortPosition) bool { return l.Number == p.Number })
	if at >= 0 && !p.Moving {
		place.Add(located[at].Position.Position())
	}
	return place
}
