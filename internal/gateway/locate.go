package gateway

import (
	"cmp"
	"crypto/sha256"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// resolvePatience is the most that a call waits for the MAC of a phone which the kernel does not know.
const resolvePatience = 150 * time.Millisecond

// reach is how far away an address is.
type reach int

const (
	routed reach = iota
	onLink
	thisMachine
)

type path struct {
	reach  reach
	link   netlink.Link // if it is on a link
	source netip.Addr   // ours there
}

func pathTo(address netip.Addr) path {
	routes, err := netlink.RouteGetWithOptions(address.AsSlice(), &netlink.RouteGetOptions{Oif: address.Zone()})
	if err != nil || len(routes) == 0 || routes[0].Gw != nil || routes[0].Via != nil {
		return path{}
	} else if routes[0].Type == unix.RTN_LOCAL {
		return path{reach: thisMachine}
	}
	link, err := netlink.LinkByIndex(routes[0].LinkIndex)
	if err != nil || routes[0].Type != unix.RTN_UNICAST || !ether.Is(link) {
		return path{}
	}
	source, _ := netip.AddrFromSlice(routes[0].Src)
	return path{onLink, link, source.Unmap()}
}

// neighbour is a usable entry of the kernel's neighbour table.
type neighbour struct {
	address netip.Addr
	mac     chain.MAC
}

// neighbours lists those of one interface, or with 0 of all. What cannot be read is unknown.
func neighbours(ifindex int) (all []neighbour) {
	entries, _ := netlink.NeighList(ifindex, netlink.FAMILY_ALL)
	for _, e := range entries {
		address, ok := netip.AddrFromSlice(e.IP)
		if ok && len(e.HardwareAddr) == len(chain.MAC{}) && e.State&(netlink.NUD_FAILED|netlink.NUD_INCOMPLETE|netlink.NUD_NOARP) == 0 {
			all = append(all, neighbour{address.Unmap(), chain.MAC(e.HardwareAddr)})
		}
	}
	return all
}

func (p path) known(address netip.Addr) chain.MAC {
	for _, n := range neighbours(p.link.Attrs().Index) {
		if n.address == address.WithZone("") {
			return n.mac
		}
	}
	return chain.MAC{}
}

// resolve finds the MAC of an address on the link. The table will do for a phone that has just spoken to us.
// Any other is asked, which also shows the bridge where it is now.
func (p path) resolve(address netip.Addr, spoke bool) chain.MAC {
	known := p.known(address)
	switch {
	case spoke && known.Unicast():
		return known
	case address.Is4():
		return cmp.Or(p.askWhoHas(address), known)
	}
	const discard = 9 // any datagram makes the kernel ask
	if conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(address, discard))); err == nil {
		_, _ = conn.Write(nil)
		_ = conn.Close()
	}
	for deadline := time.Now().Add(resolvePatience); !known.Unicast() && time.Now().Before(deadline); known = p.known(address) {
		time.Sleep(resolvePatience / 30)
	}
	return known
}

// locate finds out who the phone is on the wire.
func (c *caller) locate(besideNode bool) {
	var p path
	if c.Address.IsValid() {
		p = pathTo(c.Address)
	}
	if c.Own = p.reach == thisMachine && !besideNode; p.reach == onLink {
		if seen := p.resolve(c.Address, c.Route == direct); seen.Unicast() {
			c.Source, c.MAC, c.Interface = seen, seen, p.link.Attrs().Name
		}
	}
	if !c.Source.Unicast() {
		c.Source = c.standIn()
	}
}

// forgeable reports whether nothing shows that anybody has the caller's address: no MAC on the link, no handshake, no listing.
func (c caller) forgeable() bool {
	return c.Transport == "udp" && c.Route != byPBX && c.Interface == "" && !c.Own
}

// standIn is a local MAC for a phone whose own was not seen. It is made of nothing that the phone can choose freely.
func (c caller) standIn() chain.MAC {
	who := cmp.Or(c.Address, c.Peer.Addr()).String()
	if c.Route == byPBX && !c.Address.IsValid() {
		who += " " + c.Record
	}
	sum := sha256.Sum256([]byte(who))
	sum[0] = sum[0]&^1 | 2
	return chain.MAC(sum[:])
}

// tables are the kernel's interfaces and its bridges' forwarding tables, at one moment.
type tables struct {
	links      map[int]netlink.Link
	forwarding map[chain.MAC][]netlink.Neigh
}

// readTables leaves out what cannot be read, which the next survey may find.
func readTables() tables {
	t := tables{map[int]netlink.Link{}, map[chain.MAC][]netlink.Neigh{}}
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

// portOf returns the interface by which a MAC's frames come in, or nil. seenOn is where it is a neighbour, if that is known.
func (t tables) portOf(mac chain.MAC, seenOn string) netlink.Link {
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
