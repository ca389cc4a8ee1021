package node

import (
	"maps"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/sys/lldp"
	"github.com/emsvc/emsvc/internal/wifi/airtime"
	"github.com/emsvc/emsvc/internal/wifi/hostapd"
	"github.com/emsvc/emsvc/location"
)

// settlingTime is how long a relay may take to find its uplink, and then to register, before that is reported as a fault.
const settlingTime = 1500 * time.Millisecond

// Status is the state of a node, as the status command shows it.
type Status struct {
	// Ready says that the node forwards calls to a PONA. A relay waits briefly for Registered first,
	// so that a call which is made as soon as the relay is ready has its full location.
	Ready      bool              `json:"ready"`
	Node       chain.MAC         `json:"node"`
	Enrolled   bool              `json:"enrolled"`
	KeyNumber  uint8             `json:"key_number,omitempty"`
	Registered bool              `json:"registered,omitempty"` // the PONA has the ports' locations
	Verified   bool              `json:"verified,omitempty"`   // the PONA can verify this node's hops
	Draining   bool              `json:"draining,omitempty"`   // this PONA, or the one that this relay uses, is draining
	Uplink     *UplinkStatus     `json:"uplink,omitempty"`
	Ports      []PortStatus      `json:"ports"`
	Neighbours []NeighbourStatus `json:"neighbours"`
	Alarms     []string          `json:"alarms"`
	Counters   map[string]uint64 `json:"counters"`
	Airtime    []airtime.Radio   `json:"airtime,omitempty"`

	// Only a relay has these.
	Advertising   []hostapd.State `json:"advertising,omitempty"`
	LocationCheck Verdict         `json:"location_check,omitempty"`
	Switch        *SwitchStatus   `json:"switch,omitempty"`
	Test          *TestStatus     `json:"test,omitempty"`
}

// UplinkStatus is a relay's route to the PONA.
type UplinkStatus struct {
	Port    string    `json:"port"`
	NextHop chain.MAC `json:"next_hop"`
	VLAN    uint16    `json:"vlan,omitempty"`
	Fixed   bool      `json:"fixed"`
	Live    bool      `json:"live"`
	Rank    uint8     `json:"rank,omitempty"`
	PONA    chain.MAC `json:"pona,omitzero"`
}

// PortStatus is one port.
type PortStatus struct {
	Name     string            `json:"name"`
	Number   uint16            `json:"number"`
	Address  chain.MAC         `json:"address"`
	Medium   string            `json:"medium"`
	Hook     Hook              `json:"hook"`
	Queue    Queueing          `json:"queue"`
	Up       bool              `json:"up"` // the port has a carrier, and the datapath is attached
	Upstream bool              `json:"upstream"`
	Location location.Location `json:"location"`
	Moving   bool              `json:"moving,omitempty"` // the position is gpsd's
	// Alerts are the IDs of the alerts that are active on the port.
	Alerts       []string `json:"alerts,omitempty"`
	AlertCounter uint8    `json:"alert_counter,omitempty"`

	EmergencyOnly  bool     `json:"emergency_only,omitempty"`
	EmergencyVLANs []uint16 `json:"emergency_vlans,omitempty"`
}

// NeighbourStatus is another node that is heard on a port.
type NeighbourStatus struct {
	Node          chain.MAC `json:"node"`
	Port          string    `json:"port"`
	Address       chain.MAC `json:"address"`
	VLAN          uint16    `json:"vlan,omitempty"`
	Rank          uint8     `json:"rank"`
	Authenticated bool      `json:"authenticated"`
	Standby       bool      `json:"standby,omitempty"`
	Detour        bool      `json:"detour,omitempty"` // callers take this path when the PONA is full
}

// SwitchStatus is the uplink's switch, and the location that it gives by LLDP-MED.
type SwitchStatus struct {
	lldp.Learned
	Heard bool `json:"heard"` // false if the switch is only remembered
}

// Status returns the node's status. While the event loop is not running, that is the last one which it worked out.
func (n *Node) Status() Status {
	if n.started.Load() {
		n.call((*loop).publishStatus)
	}
	s := *n.status.Load()
	s.Ports, s.Neighbours = slices.Clone(s.Ports), slices.Clone(s.Neighbours)
	s.Alarms, s.Counters = slices.Clone(s.Alarms), maps.Clone(s.Counters)

	// What follows needs none of the event loop's state, and so takes none of its time.
	for _, alarm := range n.tasks.Alarms() {
		s.Alarms = append(s.Alarms, alarm.Text)
	}
	for i := range s.Ports {
		p := &s.Ports[i]
		active := n.alerts.Active(p.Number)
		p.AlertCounter = active.Counter
		for _, alert := range active.Alerts {
			p.Alerts = append(p.Alerts, alert.ID)
		}
	}
	s.Airtime = n.airtime.Report().Radios
	n.alerts.Count(s.Counters)
	n.airtime.Count(s.Counters)
	counters, err := n.datapath.Counters()
	if err != nil {
		n.log.Error("reading the datapath's counters", "error", err)
	}
	for _, counter := range counters {
		s.Counters[counter.Name] = counter.Frames
	}
	return s
}

// publishStatus works out the event loop's part of the status.
func (l *loop) publishStatus() {
	now := time.Now()
	s := &Status{
		Node: l.identity.Node, Enrolled: l.credentials != nil, KeyNumber: l.identity.Key.Number, Draining: l.route.Draining,
		Ports: []PortStatus{}, Neighbours: []NeighbourStatus{}, Alarms: l.alarms(now), Counters: l.counters(),
	}
	uplink := l.route.Uplink
	if p := l.ports.byNumber(uplink.Port); p != nil {
		s.Uplink = &UplinkStatus{Port: p.Name, NextHop: uplink.Address, VLAN: uplink.VLAN, Fixed: l.fixed != nil, PONA: l.route.Origin}
		if l.route.Rank != link.NoRank {
			s.Uplink.Live, s.Uplink.Rank = true, l.route.Rank
		}
	}
	for _, p := range l.ports {
		if !p.isBeingAdded() { // A script that waits for a port to be listed may rely on the datapath being there.
			s.Ports = append(s.Ports, p.status(&l.config))
		}
	}
	for _, neighbour := range l.router.Neighbours() {
		if p := l.ports.byNumber(neighbour.Peer.Port); p != nil {
			s.Neighbours = append(s.Neighbours, NeighbourStatus{
				Node: neighbour.Node, Port: p.Name, Address: neighbour.Peer.Address, VLAN: neighbour.Peer.VLAN,
				Rank: neighbour.Rank, Authenticated: neighbour.Authenticated,
				Standby: neighbour.Peer == l.route.Standby, Detour: neighbour.Peer == l.route.Detour,
			})
		}
	}
	l.role.completeStatus(l, now, s)
	l.node.status.Store(s)
}

func (p *port) status(c *Config) PortStatus {
	s := PortStatus{
		Name: p.Name, Number: p.report.Number, Address: p.settings.Address, Medium: p.Medium.String(),
		Hook: hookFor(p.runsXDP), Queue: p.Queue.Queueing, Up: p.Carrier && p.usable(), Upstream: p.settings.Upstream,
		Location: p.report.Location, Moving: p.report.Moving,
		EmergencyOnly: p.Confined, EmergencyVLANs: c.confinement(p.Name).EmergencyVLANs,
	}
	if s.Moving {
		s.Location.Position = location.LCI(p.settings.Hop.Position).Position()
	}
	return s
}

func (l *loop) counters() map[string]uint64 {
	refused := l.router.Counts
	return map[string]uint64{
		"link_malformed":     refused.Malformed,
		"false_announcement": refused.FalseAnnouncement,
		"false_hello":        refused.FalseHello,
		"false_proof":        refused.FalseProof,
		"false_revocation":   refused.FalseRevocation,
		"revoked_hello":      refused.RevokedHello,
		"reloads":            l.reload.completed,
		"pages_sent":         l.router.Pages,
		"false_page":         refused.FalsePage,
		"stale_page":         refused.StalePage,
		"excess_page":        refused.ExcessPage + l.node.requests.droppedPages.Load(),
	}
}
