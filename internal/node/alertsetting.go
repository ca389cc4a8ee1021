package node

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/alerting/flood"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/location"
)

// alertSetting is a copy of what the alerts need to know of the node.
type alertSetting struct {
	flood.Setting
	exits map[int]bpf.Exit // by port number
	taken time.Time
}

func (n *Node) alertSetting(located []connection.PortPosition) alertSetting {
	n.mu.Lock()
	defer n.mu.Unlock()
	peer := func(p topology.Peer) flood.Peer {
		return flood.Peer{Port: int(p.Port), VLAN: p.VLAN, Address: p.Address}
	}
	s := alertSetting{exits: map[int]bpf.Exit{}, taken: time.Now(), Setting: flood.Setting{
		Site: n.router.Memory().Newest.Site.Signing, Uplink: peer(n.state.Uplink), Authenticated: map[flood.Peer]bool{},
		Rate: int(min(n.config.Limits.Edge/2, flood.MaxRate)),
	}}
	if n.credentials != nil {
		s.Site = n.credentials.Site.Signing
	}
	if n.secret != nil {
		s.Publisher = flood.Publisher{Node: n.identity.Node, Secret: n.secret, Sealing: n.credentials.Site.Sealing.Number, URI: *n.alerts.uri.Load()}
	}
	for _, neighbour := range n.router.Neighbours() {
		s.Authenticated[peer(neighbour.Peer)] = neighbour.Authenticated
	}
	for _, p := range n.ports {
		number := p.report.Number
		s.exits[int(number)] = p.settings.Exit
		s.Ports = append(s.Ports, flood.Port{Number: int(number), VLANs: n.router.VLANs(number), Serving: !p.settings.Upstream, Place: n.placeOf(p, located)})
	}
	return s
}

// GeocodesOf returns a port's own geocodes, or else the node's.
func (c *Config) GeocodesOf(port string) []bulletin.Geocode {
	if own := c.Port[c.portTable(port)].Geocodes; own != nil {
		return own
	}
	return c.Geocodes
}

// placeOf has two positions where the node and the PONA's database differ, so that a mistake in one withholds no alert.
func (n *Node) placeOf(p *port, located []connection.PortPosition) bulletin.Place {
	place := bulletin.Place{Geocodes: n.config.GeocodesOf(p.name)}
	place.Add(location.LCI(p.settings.Hop.Position).Position())
	if at := slices.IndexFunc(located, func(l connection.PortPosition) bool { return l.Number == p.report.Number }); at >= 0 && !p.report.Moving {
		place.Add(located[at].Position.Position())
	}
	return place
}

func (s alertSetting) sender(f *alertFrame) flood.Peer {
	from := flood.Peer{VLAN: f.VLAN, Address: f.Source}
	for number, exit := range s.exits {
		if exit.Ifindex == f.ifindex {
			from.Port = number
		}
	}
	return from
}
