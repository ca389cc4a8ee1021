package lan

import (
	"cmp"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/terminal"
)

// probeTimeout is ample for an offer from this machine's own kernel.
const probeTimeout = 50 * time.Millisecond

// Tables are the kernel's interfaces and its bridges' forwarding tables, at one moment.
type Tables struct {
	links      map[int]netlink.Link
	forwarding map[chain.MAC][]netlink.Neigh
}

// ReadTables reads the tables. It leaves out what cannot be read, which the next reading may find.
func (*Network) ReadTables() Tables {
	t := Tables{map[int]netlink.Link{}, map[chain.MAC][]netlink.Neigh{}}
	links, _ := netlink.LinkList()
	for _, link := range links {
		t.links[link.Attrs().Index] = link
	}
	entries, _ := netlink.NeighList(0, unix.AF_BRIDGE)
	for _, e := range entries {
		if e.MasterIndex != 0 && e.State&netlink.NUD_PERMANENT == 0 && len(e.HardwareAddr) == len(chain.MAC{}) {
			t.forwarding[chain.MAC(e.HardwareAddr)] = append(t.forwarding[chain.MAC(e.HardwareAddr)], e)
		}
	}
	return t
}

// ingress returns the interface on which a MAC's frames come in, or nil. seenOn is as for [Network.PortOf].
func (t Tables) ingress(mac chain.MAC, seenOn string) netlink.Link {
	bridge, vlan := 0, 0
	for _, link := range t.links {
		if link.Attrs().Name != seenOn {
			continue
		}
		if v, ok := link.(*netlink.Vlan); ok {
			vlan = v.VlanId
		}
		base := cmp.Or(ether.Parent(link, t.links), link)
		if base.Type() != "bridge" {
			return link
		}
		bridge = base.Attrs().Index
	}
	for _, e := range t.forwarding[mac] {
		if (bridge == 0 || e.MasterIndex == bridge) && (vlan == 0 || e.Vlan == 0 || e.Vlan == vlan) {
			return t.links[e.LinkIndex]
		}
	}
	return nil
}

// PortOf returns the ifindex of the node's port that a MAC is connected to, or 0 if that is not known.
// seenOn names the interface on which the MAC is a neighbour, and may be empty.
func (n *Network) PortOf(t Tables, mac chain.MAC, seenOn string) int {
	in := t.ingress(mac, seenOn)
	if in == nil {
		return 0
	}
	// For a VLAN interface, the node may have the parent as its port.
	parent, device := ether.Parent(in, t.links), n.tap.Load()
	if parent != nil && device != nil && n.Uplink().Local && n.isNodePort(device, parent.Attrs().Index) {
		return parent.Attrs().Index
	}
	return in.Attrs().Index
}

// isNodePort asks the local node whether an interface is one of its ports. The answer is cached until the next Refresh.
func (n *Network) isNodePort(device *tap, ifindex int) bool {
	var isPort, cached bool
	n.locked(func() { isPort, cached = n.nodePorts[ifindex] })
	if cached {
		return isPort
	}
	select {
	case offer := <-n.solicit(terminal.ProxyLink{Ifindex: device.Ifindex, Port: ifindex, Source: probeSource}):
		isPort = offer.Port != chain.GatewayPort
	case <-time.After(probeTimeout):
		isPort = true // which is the usual case
	}
	n.locked(func() { n.nodePorts[ifindex] = isPort })
	return isPort
}
