package node

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/location"
)

// port is an interface that the datapath is attached to.
type port struct {
	netInterface
	report    connection.Port
	hook      Hook // that was asked for; empty until attached
	xdp       bool
	filtered  []uint16 // VLANs that are configured, and cannot arrive
	problem   error    // of its settings
	unhooked  error    // why it is not attached as was asked
	settings  bpf.Port
	installed bpf.Port
	key       hopKey // that the installed port tags with
}

// failure is why the port takes no calls, if it does not.
func (p *port) failure() error { return errors.Join(p.problem, ignore(p.unhooked, bpf.ErrNoXDP)) }

// syncPorts makes the ports follow the configuration and the kernel's interfaces.
func (n *Node) syncPorts() error {
	interfaces, err := findInterfaces(&n.config)
	if err != nil {
		return err
	}
	interfaces = slices.DeleteFunc(interfaces, func(i netInterface) bool { return i.name == ether.GatewayTAP && !n.holdGateway(i) })
	n.confine(interfaces)
	old := n.ports
	n.ports = nil
	for _, i := range interfaces {
		p := new(port)
		if at := slices.IndexFunc(old, func(p *port) bool { return p.index == i.index && p.name == i.name }); at >= 0 {
			p = old[at]
			old = slices.Delete(old, at, at+1)
		}
		p.netInterface = i
		n.ports = append(n.ports, p)
	}
	for _, p := range old {
		n.log.Info("port removed", "port", p.name)
		n.router.RemovePort(p.report.Number)
		err = errors.Join(err, n.removePort(p.installed))
	}
	var reports []connection.Port
	for _, p := range n.ports {
		if p.hook != "" && !n.datapath.Attached(p.index) {
			p.hook = ""
		}
		n.describe(p)
		reports = append(reports, p.report)
	}
	if !slices.EqualFunc(reports, n.reports, sameReport) {
		if n.reports, n.registration.current = reports, false; n.report != nil {
			n.report(n.identity.Node, reports)
		}
	}
	n.missing = slices.DeleteFunc(slices.Clone(n.config.Ports), func(name string) bool {
		return strings.ContainsAny(name, "*?[") || n.portNamed(name) != nil || interfaceExists(name)
	})
	if n.usesXDP() {
		takes := takesXDP()
		for _, p := range n.ports {
			p.settings.TakesXDP = !p.queue.managed && takes(p)
		}
	}
	n.identity.prune(func(name string) bool { return n.portNamed(name) != nil })
	return err
}

func sameReport(a, b connection.Port) bool {
	return a.Number == b.Number && a.Digest == b.Digest && a.Address == b.Address && a.Medium == b.Medium
}

func (n *Node) usesXDP() bool {
	return slices.ContainsFunc(n.ports, func(p *port) bool { return n.hookOf(p) == HookXDP })
}

func (n *Node) hookOf(p *port) Hook {
	if p.name == ether.GatewayTAP {
		return HookTC
	}
	return cmp.Or(n.config.Port[n.config.portTable(p.name)].Hook, n.config.Hook)
}

// describe works out what a port should be, and tells the router.
func (n *Node) describe(p *port) {
	c := n.config.Port[n.config.portTable(p.name)]
	if c.Medium != nil {
		p.medium = chain.Medium(*c.Medium)
	}
	number := n.identity.portNumber(p.name)
	own := n.ownLocation()
	p.report = connection.Port{Number: number, Name: p.name, Medium: p.medium, Own: !c.Location.IsZero(), Location: own.Refine(c.Location)}
	// A cable may lead anywhere in the building, unless its own table says where.
	if saysWhere := c.Location.Address().Civic != c.Location.Civic; !saysWhere && !p.medium.Radio() {
		p.report.Location = own.Address().Refine(c.Location)
	}
	position := p.report.Location.LCI()
	if p.report.Moving = n.config.GPSD != "" && !c.Location.Known(); p.report.Moving {
		position, p.report.Location.Position = cmp.Or(n.gpsd.position, position), location.Position{}
	}
	p.report.Digest = digest(p.report)

	address := p.hardware
	if p.shared && !p.medium.Radio() {
		sum := sha256.Sum256(append(n.identity.Node[:], p.name...))
		address = local(chain.MAC(sum[:]))
	}
	p.report.Address = address
	p.settings = bpf.Port{
		Exit: bpf.Exit{Ifindex: p.index, Address: address}, Hardware: p.hardware,
		StripsTags: n.hookOf(p) == HookXDP && stripsTags(n.ethtool, p.netInterface),
		Hop: chain.Hop{
			Node: n.identity.Node, Port: number, Position: position,
			Medium: p.medium, KeyNumber: n.identity.Key.Number, Digest: p.report.Digest,
		},
	}
	wanted := c.VLANs
	if n.fixed != nil && n.fixed.Port == p.name {
		wanted = append(slices.Clip(wanted), n.fixed.VLAN)
	}
	p.filtered = filteredVLANs(n.ethtool, p.netInterface, wanted)
	n.router.SetPort(topology.Port{Number: number, Address: address, Medium: p.medium, VLANs: slices.Concat(c.VLANs, p.vlans), Up: p.up})
}

func digest(p connection.Port) uint32 {
	b := append([]byte(p.Name), 0, 0)
	if p.Own {
		b[len(b)-1] = 1
	}
	if p.Moving {
		b[len(b)-1] |= 2
	}
	b, _ = p.Location.AppendBinary(b) // checked with the configuration
	sum := sha256.Sum256(b)
	return binary.BigEndian.Uint32(sum[:])
}

// installPort tells the datapath what has changed about a port, and attaches to it.
func (n *Node) installPort(p *port) {
	p.settings.Upstream = n.router.Upstream(p.report.Number)
	if p.settings != p.installed || p.key != n.identity.Key {
		if p.problem = n.datapath.SetPort(p.settings, chain.Key(n.identity.Key.Key)); p.problem != nil {
			return
		}
		if p.installed.Address != p.settings.Address {
			if p.installed != (bpf.Port{}) {
				p.problem = setFilters(p.installed, false)
			}
			p.problem = errors.Join(p.problem, setFilters(p.settings, true))
		}
		p.installed, p.key = p.settings, n.identity.Key
	}
	if hook := n.hookOf(p); hook != p.hook {
		err := n.datapath.Attach(p.index, hook == HookXDP)
		p.hook, p.xdp, p.unhooked = hook, hook == HookXDP && err == nil, err
		if p.failure() == nil {
			n.log.Info("port added", "port", p.name, "address", p.settings.Address, "medium", p.medium, "xdp", p.xdp)
		}
	}
}

func (n *Node) removePort(p bpf.Port) error {
	if p == (bpf.Port{}) {
		return nil
	}
	return errors.Join(n.datapath.RemovePort(p.Ifindex), release(p))
}

// release undoes what a node did to an interface outside the datapath.
func release(p bpf.Port) error {
	if p.Hop.Port == chain.DaemonPort {
		return removeTAP(p.Ifindex)
	}
	return setFilters(p, false)
}

// Detached is what [Detach] did.
type Detached struct {
	PinDir string `json:"pin_dir"`
	Ports  int    `json:"ports"`
}

// Detach removes all that a node put in the kernel. Its daemon must have stopped.
func Detach(c Config) (Detached, error) {
	ports, err := bpf.Detach(c.PinDir)
	done := Detached{PinDir: c.PinDir}
	for _, p := range ports {
		if p.Hop.Port == chain.GatewayPort {
			err = errors.Join(err, removeGateway(c.PinDir, p.Ifindex))
		} else if err = errors.Join(err, release(p)); p.Hop.Port != chain.DaemonPort {
			withdraw(c.Hostapd, p.Ifindex)
			done.Ports++
		}
	}
	return done, err
}

func (n *Node) portWhere(is func(*port) bool) *port {
	if at := slices.IndexFunc(n.ports, is); at >= 0 {
		return n.ports[at]
	}
	return nil
}

func (n *Node) portNamed(name string) *port {
	return n.portWhere(func(p *port) bool { return p.name == name })
}

func (n *Node) portNumbered(number uint16) *port {
	return n.portWhere(func(p *port) bool { return p.report.Number == number })
}

func (n *Node) portAt(ifindex int) *port {
	return n.portWhere(func(p *port) bool { return p.index == ifindex })
}
