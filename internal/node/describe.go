package node

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"reflect"
	"slices"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/location"
)

// replacePorts makes the list of ports that of a scan, and queues the removal of all others.
// A port keeps its state if both its ifindex and its name are unchanged.
func (l *loop) replacePorts(found []ports.Port) {
	gone := l.ports
	l.ports = nil
	for _, scanned := range found {
		p := new(port)
		if at := slices.IndexFunc(gone, func(p *port) bool { return p.Index == scanned.Index && p.Name == scanned.Name }); at >= 0 {
			p = gone[at]
			gone = slices.Delete(gone, at, at+1)
		}
		p.Port = scanned
		if !p.Attached { // A script that deletes the ingress qdisc takes a classic tc filter with it.
			p.hook = ""
		}
		l.ports = append(l.ports, p)
	}
	for _, p := range gone {
		l.log.Info("port removed", "port", p.Name)
		l.router.RemovePort(p.report.Number)
		if p.installed != (bpf.Port{}) {
			l.problems.ports = errors.Join(l.problems.ports, l.distrustNeighbours(p.Index))
			l.kernel.removals = append(l.kernel.removals, p.installed)
		}
	}
	l.identity.prune(func(name string) bool { return l.ports.byName(name) != nil })
}

// describePorts works out each port's number, address and location, and gives the router the ports.
// It must follow any change to the ports, the settings, the router or the node's location. It asks the kernel nothing.
func (l *loop) describePorts() {
	var reports []connection.Port
	for _, p := range l.ports {
		l.describePort(p)
		reports = append(reports, p.report)
	}
	if !slices.EqualFunc(reports, l.reports, sameReport) {
		l.reports = reports
		l.role.portsChanged(l)
	}
	l.snapshotStale, l.unsaved = true, true
}

func sameReport(a, b connection.Port) bool {
	return a.Number == b.Number && a.Digest == b.Digest && a.Address == b.Address && a.Medium == b.Medium
}

func (l *loop) describePort(p *port) {
	c := l.config.portConfig(p.Name)
	number, address := l.identity.portNumber(p.Name), l.identity.portAddress(p.Port)
	p.report = connection.Port{
		Number: number, Name: p.Name, Address: address, Medium: p.Medium,
		Own: !c.Location.IsZero(), Moving: l.config.GPSD != "" && !c.Location.Known(),
		Location: portLocation(l.ownLocation(), c.Location, p.Medium),
	}
	position := p.report.Location.LCI()
	if p.report.Moving {
		// A moving port's position is only in its hops, so that moving needs no new report to the PONA.
		position = cmp.Or(l.position, position)
		p.report.Location.Position = location.Position{}
	}
	p.report.Digest = digest(p.report)
	p.settings = bpf.Port{
		Exit:     bpf.Exit{Ifindex: p.Index, Address: address, TakesXDP: p.TakesXDP(p.runsXDP)},
		Hardware: p.Hardware, StripsTags: p.StripsTags, Upstream: p.settings.Upstream,
		Hop: chain.Hop{
			Node: l.identity.Node, Port: number, Position: position,
			Medium: p.Medium, KeyNumber: l.identity.Key.Number, Digest: p.report.Digest,
		},
	}
	l.router.SetPort(topology.Port{Number: number, Address: address, Medium: p.Medium, VLANs: slices.Concat(c.VLANs, p.VLANs), Up: p.Carrier})
}

// portLocation combines the node's location with the one that is configured for a port. A cable may lead anywhere in the
// building, so a wired port gets only the node's street address, unless its own location says where in the building it leads.
func portLocation(node, own location.Location, medium chain.Medium) location.Location {
	saysWhereInside := own.Address().Civic != own.Civic
	if saysWhereInside || medium.Radio() {
		return node.Refine(own)
	}
	return node.Address().Refine(own)
}

// digest is a hash of a port's name and location. Each hop carries it, so that the PONA can tell if its report is outdated.
func digest(p connection.Port) uint32 {
	var flags byte
	if p.Own {
		flags |= 1
	}
	if p.Moving {
		flags |= 2
	}
	b, _ := p.Location.AppendBinary(append([]byte(p.Name), 0, flags)) // The location was checked with the configuration.
	sum := sha256.Sum256(b)
	return binary.BigEndian.Uint32(sum[:])
}

// ownLocation returns the configured location, completed by the switch's as far as the two agree.
func (l *loop) ownLocation() location.Location {
	if !l.lldp.on() {
		return l.config.Location
	}
	return l.learned.Location.Refine(l.config.Location)
}

// takeLocations takes what is new from LLDP and gpsd.
func (l *loop) takeLocations() {
	if learned := l.node.lldp.Report().Learned; !reflect.DeepEqual(learned, l.learned) {
		l.learned = learned
		l.log.Info("learned by LLDP", "switch", learned.ID)
		l.describePorts()
	}
	if fix := l.node.gpsd.Report(); fix.Address == l.config.GPSD {
		l.moveTo(fix.Position)
	}
}

// moveTo puts a position in the hops of the moving ports. Without a fix, they keep the last position.
func (l *loop) moveTo(position location.LCI) {
	if position != (location.LCI{}) && position != l.position {
		l.position = position
		l.describePorts()
	}
}
