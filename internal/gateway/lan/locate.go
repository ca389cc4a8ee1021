package lan

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// resolveTimeout is the longest that a call waits for the MAC of a phone that is not in the neighbour table.
const resolveTimeout = 150 * time.Millisecond

// reach is how far away an address is.
type reach int

const (
	routed reach = iota
	onLink
	thisMachine
)

// route is how the kernel would reach an address.
type route struct {
	reach  reach
	link   netlink.Link // set for onLink
	source netip.Addr   // this machine's address on that link
}

func routeTo(address netip.Addr) route {
	routes, err := netlink.RouteGetWithOptions(address.AsSlice(), &netlink.RouteGetOptions{Oif: address.Zone()})
	if err != nil || len(routes) == 0 || routes[0].Gw != nil || routes[0].Via != nil {
		return route{}
	} else if routes[0].Type == unix.RTN_LOCAL {
		return route{reach: thisMachine}
	}
	link, err := netlink.LinkByIndex(routes[0].LinkIndex)
	if err != nil || routes[0].Type != unix.RTN_UNICAST || !ether.Is(link) {
		return route{}
	}
	source, _ := netip.AddrFromSlice(routes[0].Src)
	return route{onLink, link, source.Unmap()}
}

// neighbour is a usable entry of the kernel's neighbour table.
type neighbour struct {
	address netip.Addr
	mac     chain.MAC
}

// neighbours lists the neighbours on one interface, or with 0 on all. If the table cannot be read, the list is empty.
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

func (r route) cachedMAC(address netip.Addr) chain.MAC {
	for _, n := range neighbours(r.link.Attrs().Index) {
		if n.address == address.WithZone("") {
			return n.mac
		}
	}
	return chain.MAC{}
}

// resolve finds the MAC of an address on the link. The neighbour table is enough for a phone that has just sent a
// packet. Any other phone is asked, and its reply also teaches the bridge which port it is on now.
func (r route) resolve(address netip.Addr, justSent bool) chain.MAC {
	mac := r.cachedMAC(address)
	switch {
	case justSent && mac.Unicast():
		return mac
	case address.Is4():
		return cmp.Or(r.requestMAC(address), mac)
	}
	const discard = 9 // Any datagram makes the kernel send a neighbour solicitation.
	if conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(address, discard))); err == nil {
		_, _ = conn.Write(nil)
		_ = conn.Close()
	}
	deadline := time.Now().Add(resolveTimeout)
	for !mac.Unicast() && time.Now().Before(deadline) {
		time.Sleep(resolveTimeout / 30)
		mac = r.cachedMAC(address)
	}
	return mac
}

// Host is what the kernel and the link show of an IP address.
type Host struct {
	ThisMachine bool
	// MAC and Interface are set if the host is on one of this machine's links, and its MAC could be resolved.
	MAC       chain.MAC
	Interface string
}

// Locate finds the host that has an address. justSent says that the host itself has just sent a packet to this machine.
func (*Network) Locate(address netip.Addr, justSent bool) Host {
	r := routeTo(address)
	if r.reach != onLink {
		return Host{ThisMachine: r.reach == thisMachine}
	}
	mac := r.resolve(address, justSent)
	if !mac.Unicast() {
		return Host{}
	}
	return Host{MAC: mac, Interface: r.link.Attrs().Name}
}

// IsRouted reports whether an address is neither this machine's nor on one of its Ethernet links.
func (*Network) IsRouted(address netip.Addr) bool { return routeTo(address).reach == routed }

// FindAddress returns the IP address that a MAC has now. The last one that it had may belong to another host by now.
func (*Network) FindAddress(ctx context.Context, mac chain.MAC, last netip.Addr) (_ netip.Addr, found bool) {
	candidates := []netip.Addr{last}
	for _, n := range neighbours(0) {
		if n.mac == mac && n.address.Is4() == last.Is4() && !n.address.IsLinkLocalUnicast() {
			candidates = append(candidates, n.address)
		}
	}
	swept := map[int]bool{}
	for _, address := range candidates {
		switch r := routeTo(address); {
		case r.reach != onLink:
		case address.Is6():
			if r.resolve(address, false) == mac {
				return address, true
			}
		case !swept[r.link.Attrs().Index]:
			swept[r.link.Attrs().Index] = true
			if current := r.requestAddress(ctx, mac, address); current.IsValid() && routeTo(current).reach == onLink {
				return current, true
			}
		}
	}
	return netip.Addr{}, false
}
