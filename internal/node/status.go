package node

import (
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/wifi/airtime"
	"github.com/emsvc/emsvc/internal/wifi/hostapd"
	"github.com/emsvc/emsvc/location"
)

// settling is how long a node may take to find its way, or to register once it has.
const settling = 1500 * time.Millisecond

// Status is what a node says of itself.
type Status struct {
	// Ready says that calls go up from here. It waits a little for Registered,
	// so that a call made right after it is placed in its room.
	Ready      bool              `json:"ready"`
	Node       chain.MAC         `json:"node"`
	Enrolled   bool              `json:"enrolled"`
	KeyNumber  uint8             `json:"key_number,omitempty"`
	Registered bool              `json:"registered,omitempty"` // the PONA has the ports' locations
	Verified   bool              `json:"verified,omitempty"`   // and believes this node's hops
	Draining   bool              `json:"draining,omitempty"`   // this PONA is, or the one that this relay uses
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

// UplinkStatus is the way up.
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
	Up       bool              `json:"up"` // and the datapath is on it
	Upstream bool              `json:"upstream"`
	Location location.Location `json:"location"`
	Moving   bool              `json:"moving,omitempty"` // the position is gpsd's
	// Alerts are the IDs of those that are active here.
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
	Detour        bool      `json:"detour,omitempty"` // callers go this way when the PONA is full
}

// Address returns the node's MAC.
func (n *Node) Address() chain.MAC { return n.identity.Node }

// Status returns the node's status.
func (n *Node) Status() Status {
	n.mu.Lock()
	defer n.mu.Unlock()
	now, r := time.Now(), n.registration
	s := Status{
		Node: n.identity.Node, Enrolled: n.credentials != nil, KeyNumber: n.identity.Key.Number, Registered: r.registered, Verified: r.verified,
		Ports: []PortStatus{}, Neighbours: []NeighbourStatus{}, Alarms: n.findAlarms(now), Counters: n.counters(), Draining: n.state.Draining,
	}
	for _, alarm := range n.tasks.Alarms() {
		s.Alarms = append(s.Alarms, alarm.Text)
	}
	s.Airtime = n.airtime.Report().Radios
	if n.tap == nil {
		s.Advertising = n.advertising.states
		s.LocationCheck, s.Switch, s.Test = r.verdict(), n.switchStatus(now), n.testStatus(now)
	}
	if p := n.portNumbered(n.state.Uplink.Port); p != nil {
		s.Uplink = &UplinkStatus{Port: p.name, NextHop: n.state.Uplink.Address, VLAN: n.state.Uplink.VLAN, Fixed: n.fixed != nil, PONA: n.state.Origin}
		if n.state.Rank != link.NoRank {
			s.Uplink.Live, s.Uplink.Rank = true, n.state.Rank
			s.Ready = r.registered && (r.verified || !s.Enrolled) || now.Sub(r.since) > settling
		} else {
			s.Ready = n.fixed != nil && p.up && now.Sub(n.started) > settling
		}
	}
	for _, p := range n.ports {
		s.Ready = s.Ready || n.tap != nil
		status := PortStatus{
			Name: p.name, Number: p.report.Number, Address: p.settings.Address, Medium: p.medium.String(),
			Hook: HookTC, Queue: p.queue.queueing, Up: p.up && p.failure() == nil, Upstream: p.settings.Upstream, Location: p.report.Location,
		}
		if status.Moving = p.report.Moving; status.Moving {
			status.Location.Position = location.LCI(p.settings.Hop.Position).Position()
		}
		status.EmergencyOnly, status.EmergencyVLANs = n.confinementOf(p)
		if p.xdp {
			status.Hook = HookXDP
		}
		n.alerts.describe(&status)
		s.Ports = append(s.Ports, status)
	}
	for _, neighbour := range n.router.Neighbours() {
		if p := n.portNumbered(neighbour.Peer.Port); p != nil {
			s.Neighbours = append(s.Neighbours, NeighbourStatus{
				Node: neighbour.Node, Port: p.name, Address: neighbour.Peer.Address, VLAN: neighbour.Peer.VLAN,
				Rank: neighbour.Rank, Authenticated: neighbour.Authenticated,
				Standby: neighbour.Peer == n.state.Standby, Detour: neighbour.Peer == n.state.Detour,
			})
		}
	}
	return s
}

func (n *Node) counters() map[string]uint64 {
	refused := n.router.Counts
	counters := map[string]uint64{
		"link_malformed": refused.Malformed, "false_announcement": refused.FalseAnnouncement,
		"false_hello": refused.FalseHello, "false_proof": refused.FalseProof,
		"false_revocation": refused.FalseRevocation, "revoked_hello": refused.RevokedHello, "reloads": n.reloads,
		"pages_sent": n.router.Pages, "false_page": refused.FalsePage, "stale_page": refused.StalePage,
		"excess_page": refused.ExcessPage + n.orders.overflow.Load(),
	}
	n.alerts.count(counters)
	n.countAirtime(counters)
	datapath, err := n.datapath.Counters()
	if err != nil {
		n.log.Error("reading the datapath's counters", "error", err)
	}
	for _, counter := range datapath {
		counters[counter.Name] = counter.Frames
	}
	return counters
}
