package node

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// maxBridgeVLANs bounds the hellos on a trunk. Others can be listed in the configuration.
const maxBridgeVLANs = 16

// netInterface is an interface that the configuration makes a port.
type netInterface struct {
	name        string
	alias       string
	index       int
	kind        string
	hardware    chain.MAC
	shared      bool // a bridge or another port has the same address
	up          bool
	medium      chain.Medium
	vlans       []uint16
	queue       queue
	promiscuous bool
	mtu         int
	unmarked    bool // a VLAN interface that gives our priority no 802.1p value
}

func listLinks() ([]netlink.Link, error) {
	links, err := netlink.LinkList()
	for tries := 0; errors.Is(err, netlink.ErrDumpInterrupted) && tries < 10; tries++ {
		links, err = netlink.LinkList()
	}
	return links, err
}

// findInterfaces lists the ports. Naming a bridge names its ports.
func findInterfaces(c *Config) ([]netInterface, error) {
	links, err := listLinks()
	if err != nil {
		return nil, err
	}
	all := make(map[int]netlink.Link, len(links))
	for _, link := range links {
		all[link.Attrs().Index] = link
	}
	radios, tagged := findRadios(), bridgeVLANs()
	queues, _ := netlink.QdiscList(nil) // advice is no reason to fail
	var ports []netInterface
	owners := map[chain.MAC]int{}
	for _, link := range links {
		attrs := link.Attrs()
		if link.Type() == "bridge" {
			owners[chain.MAC(attrs.HardwareAddr)]++
		}
		// Frames for an interface stacked on a port are taken at that port.
		if parent := ether.Parent(link, all); !c.wants(link, all) || parent != nil && c.wants(parent, all) {
			if vlan, ok := link.(*netlink.Vlan); ok && parent != nil {
				tagged[attrs.ParentIndex] = append(tagged[attrs.ParentIndex], uint16(vlan.VlanId))
			}
			continue
		}
		port := netInterface{
			name: attrs.Name, alias: attrs.Alias, index: attrs.Index, kind: link.Type(), hardware: chain.MAC(attrs.HardwareAddr),
			up: attrs.RawFlags&unix.IFF_LOWER_UP != 0, medium: mediumOf(link, radios), promiscuous: attrs.Promisc > 0, mtu: attrs.MTU,
		}
		if vlan, ok := link.(*netlink.Vlan); ok {
			port.unmarked = vlan.EgressQosMap[ether.LinuxPriority(c.Priority)] == 0 && c.Priority != 0
		}
		owners[port.hardware]++
		ports = append(ports, port)
	}
	for i := range ports {
		p := &ports[i]
		p.shared, p.vlans = owners[p.hardware] > 1, tagged[p.index]
		link := all[p.index]
		p.queue = assessQueue(cmp.Or(ether.Parent(link, all), link), queues, c, p.kind == "vlan" || len(p.vlans)+len(c.Port[c.portTable(p.name)].VLANs) > 0)
	}
	slices.SortFunc(ports, func(a, b netInterface) int { return strings.Compare(a.name, b.name) })
	return ports, nil
}

func (c *Config) wants(link netlink.Link, all map[int]netlink.Link) bool {
	attrs := link.Attrs()
	if isTAP(link) && attrs.Name == ether.GatewayTAP {
		return true
	}
	if !ether.Is(link) || link.Type() == "bridge" || isTAP(link) {
		return false
	}
	master := all[attrs.MasterIndex]
	switch {
	case master == nil:
		return c.lists(attrs.Name)
	case master.Type() == "bridge":
		return c.lists(attrs.Name) || c.lists(master.Attrs().Name)
	}
	return c.lists(attrs.Name) && !c.wants(master, all) // a bond, say, speaks for its members
}

func mediumOf(link netlink.Link, radios map[int]chain.Medium) chain.Medium {
	if medium, ok := radios[link.Attrs().Index]; ok {
		return medium
	}
	switch link.Type() {
	case "vxlan", "geneve", "gretap", "ip6gretap", "batadv", "tuntap":
		// batman-adv too: its far end may be any number of radio hops away.
		return chain.MediumTunnel
	}
	return chain.MediumEthernet
}

// bridgeVLANs returns the VLANs that leave each bridge port tagged.
func bridgeVLANs() map[int][]uint16 {
	tagged := map[int][]uint16{}
	ports, _ := netlink.BridgeVlanList() // none, on a kernel without VLAN filtering
	for index, vlans := range ports {
		for _, vlan := range vlans {
			if !vlan.EngressUntag() && len(tagged[int(index)]) < maxBridgeVLANs {
				tagged[int(index)] = append(tagged[int(index)], vlan.Vid)
			}
		}
	}
	return tagged
}

func interfaceExists(name string) bool {
	_, err := netlink.LinkByName(name)
	return err == nil
}
