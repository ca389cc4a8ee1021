package node

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/flood"
	"github.com/emsvc/emsvc/internal/node/alertrelay"
	"github.com/emsvc/emsvc/internal/node/beacon"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/internal/wifi/airtime"
	"github.com/emsvc/emsvc/internal/wifi/hostapd"
	"github.com/emsvc/emsvc/location"
)

// Snapshot is the state of a node as other goroutines see it. Nothing in it may be changed.
//
// The event loop publishes a new one as soon as the settings, the route or a port changes. A change to the neighbours alone
// may take [topology.IdleInterval] to appear.
type Snapshot struct {
	Config     Config
	Started    time.Time         // when the router was started
	Location   location.Location // the configured one, completed by LLDP
	Route      topology.State
	Ports      []PortSnapshot
	Neighbours []topology.Neighbour
	SigningKey sitekey.Key // the site's public key, or zero if it is unknown

	Directory *connection.Directory // on a relay, the latest from its PONA, or nil
	Publisher flood.Publisher       // on a PONA, what it signs alerts with
}

// PortSnapshot is one port of a [Snapshot].
type PortSnapshot struct {
	Report   connection.Port // what the PONA is told
	Settings bpf.Port        // what the datapath is told
	VLANs    []uint16        // those that hellos are sent on
	Carrier  bool
	Usable   bool // the datapath is attached
}

// Snapshot returns the node's latest state. It never waits.
func (n *Node) Snapshot() *Snapshot { return n.snapshot.Load() }

// publishSnapshot publishes a new snapshot if anything in the last one has changed.
func (l *loop) publishSnapshot() {
	previous := l.node.Snapshot()
	signingKey := l.router.Memory().Newest.Site.Signing
	if l.credentials != nil {
		signingKey = l.credentials.Site.Signing
	}
	if previous != nil && !l.snapshotStale && signingKey == previous.SigningKey {
		return
	}
	l.snapshotStale = false
	s := &Snapshot{
		Config: l.config, Started: l.started, Location: l.ownLocation(), Route: l.route,
		Ports: make([]PortSnapshot, len(l.ports)), Neighbours: l.router.Neighbours(), SigningKey: signingKey,
	}
	for i, p := range l.ports {
		s.Ports[i] = PortSnapshot{Report: p.report, Settings: p.settings, VLANs: l.router.VLANs(p.report.Number), Carrier: p.Carrier, Usable: p.usable()}
	}
	l.role.completeSnapshot(l, s)
	l.node.snapshot.Store(s)
	l.node.gpsd.SetAddress(l.config.GPSD)
	l.role.snapshotPublished(l, previous)
}

// uplinkPort returns nil if there is no uplink.
func (s *Snapshot) uplinkPort() *PortSnapshot {
	at := slices.IndexFunc(s.Ports, func(p PortSnapshot) bool { return p.Report.Number == s.Route.Uplink.Port })
	if at < 0 {
		return nil
	}
	return &s.Ports[at]
}

// position returns the one in the port's hops.
func (p PortSnapshot) position() location.Position {
	return location.LCI(p.Settings.Hop.Position).Position()
}

// The functions below derive the features' settings from a snapshot. They run in the features' tasks.

func (s *Snapshot) alertSettings() alertrelay.Settings {
	settings := alertrelay.Settings{
		SigningKey: s.SigningKey, Publisher: s.Publisher, Uplink: s.Route.Uplink, Neighbours: s.Neighbours, EdgeLimit: s.Config.Limits.Edge,
	}
	for _, p := range s.Ports {
		settings.Ports = append(settings.Ports, alertrelay.Port{
			Number: p.Report.Number, Exit: p.Settings.Exit, VLANs: p.VLANs, Serving: !p.Settings.Upstream,
			Geocodes: s.Config.GeocodesOf(p.Report.Name), Position: p.position(), Moving: p.Report.Moving,
		})
	}
	return settings
}

func (s *Snapshot) beaconSettings(alerts *alertrelay.Relay) beacon.Settings {
	settings := beacon.Settings{
		Hostapd: s.Config.Hostapd, Directory: s.Directory, Starting: time.Since(s.Started) <= settlingTime, Live: s.Route.Rank != link.NoRank,
	}
	for _, p := range s.Ports {
		name, active := p.Report.Name, alerts.Active(p.Report.Number)
		port := beacon.Port{
			Name: name, Number: p.Report.Number, Location: s.Location.Refine(s.Config.portConfig(name).Location),
			EmergencyOnly: s.Config.confinement(name).wholePort(), Usable: p.Usable, AlertURI: active.URI,
		}
		if p.Report.Moving {
			port.Position = new(p.position())
		}
		for _, alert := range active.Alerts {
			port.Alerts = append(port.Alerts, alert.Identifier)
		}
		settings.Ports = append(settings.Ports, port)
	}
	return settings
}

// Advertised returns what a further radio would advertise, under no name, and then what each port would. It never waits.
func (n *Node) Advertised() []hostapd.BSS {
	s := n.Snapshot()
	settings := s.beaconSettings(n.alerts)
	further := settings.BSS("", s.Location, s.Config.confinement("").wholePort())
	return append([]hostapd.BSS{further}, settings.BSSs()...)
}

func (n *Node) airtimeSettings() (_ airtime.Config, radios []string) {
	s := n.Snapshot()
	for _, p := range s.Ports {
		if p.Report.Medium == chain.MediumWiFi {
			radios = append(radios, p.Report.Name)
		}
	}
	return s.Config.Airtime, radios
}
