package ports

import (
	"cmp"
	"net"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// TAPPrefix starts the name of every PONA's and gateway's TAP device.
const TAPPrefix = "emsvc"

func isTAP(link netlink.Link) bool {
	return link.Type() == "tuntap" && strings.HasPrefix(link.Attrs().Name, TAPPrefix)
}

// List returns the ports, sorted by name, without what only their drivers can tell. It changes nothing.
// A gateway's TAP device is among the ports, whichever node owns it.
func List(kernel Kernel, s Settings) ([]Port, error) {
	links, err := kernel.Links()
	if err != nil {
		return nil, err
	}
	return selectPorts(kernel, s, links), nil
}

// Inspect returns the ports with what their drivers tell, and the names of all interfaces.
// It changes nothing, and leaves out a gateway's TAP device.
func Inspect(kernel Kernel, s Settings) (ports []Port, interfaces []string, err error) {
	links, err := kernel.Links()
	if err != nil {
		return nil, nil, err
	}
	selected := selectPorts(kernel, s, links)
	for _, link := range links {
		name := link.Attrs().Name
		interfaces = append(interfaces, name)
		at := slices.IndexFunc(selected, func(p Port) bool { return p.Name == name })
		if at < 0 || name == ether.GatewayTAP {
			continue
		}
		p := selected[at]
		p.StripsTags = stripsTags(kernel, p)
		p.FilteredVLANs = filteredVLANs(kernel, p, s.Port(name))
		ports = append(ports, p)
	}
	return ports, interfaces, nil
}

// selectPorts returns those of the links that are ports, sorted by name.
func selectPorts(kernel Kernel, s Settings, links []netlink.Link) []Port {
	byIndex := make(map[int]netlink.Link, len(links))
	for _, link := range links {
		byIndex[link.Attrs().Index] = link
	}
	radios, tagged := kernel.Radios(), kernel.TaggedVLANs()
	var ports []Port
	addressUsers := map[chain.MAC]int{}
	for _, link := range links {
		attrs := link.Attrs()
		if link.Type() == "bridge" {
			addressUsers[chain.MAC(attrs.HardwareAddr)]++
		}
		// The frames of an interface that is stacked on a port are taken at that port.
		parent := ether.Parent(link, byIndex)
		stackedOnPort := parent != nil && s.selects(parent, byIndex)
		if stackedOnPort || !s.selects(link, byIndex) {
			if vlan, ok := link.(*netlink.Vlan); ok && parent != nil {
				tagged[attrs.ParentIndex] = append(tagged[attrs.ParentIndex], uint16(vlan.VlanId))
			}
			continue
		}
		p := newPort(link, s, radios)
		addressUsers[p.Hardware]++
		ports = append(ports, p)
	}
	allQdiscs, _ := kernel.Qdiscs() // They serve only for advice, which is no reason to fail.
	for i := range ports {
		p := &ports[i]
		p.SharesAddress = addressUsers[p.Hardware] > 1
		p.VLANs = tagged[p.Index]
		link := byIndex[p.Index]
		sendsTagged := p.Kind == "vlan" || len(p.VLANs) > 0 || len(s.Port(p.Name).VLANs) > 0
		p.Queue = assessQueue(kernel, cmp.Or(ether.Parent(link, byIndex), link), allQdiscs, s, sendsTagged)
	}
	slices.SortFunc(ports, func(a, b Port) int { return strings.Compare(a.Name, b.Name) })
	return ports
}

func newPort(link netlink.Link, s Settings, radios map[int]chain.Medium) Port {
	attrs := link.Attrs()
	own := s.Port(attrs.Name)
	p := Port{
		Name: attrs.Name, Index: attrs.Index, Kind: link.Type(), Hardware: chain.MAC(attrs.HardwareAddr), MTU: attrs.MTU,
		Medium:         detectMedium(link, radios),
		Enabled:        attrs.Flags&net.FlagUp != 0,
		Carrier:        attrs.RawFlags&unix.IFF_LOWER_UP != 0,
		HardwareSwitch: attrs.MasterIndex != 0 && (link.Type() == "dsa" || attrs.PhysSwitchID != 0),
		WantsXDP:       own.XDP && attrs.Name != ether.GatewayTAP,
		alias:          attrs.Alias,
		promiscuous:    attrs.Promisc > 0,
	}
	if own.Medium != nil {
		p.Medium = *own.Medium
	}
	if vlan, ok := link.(*netlink.Vlan); ok {
		p.Unmarked = s.Priority != 0 && vlan.EgressQosMap[ether.LinuxPriority(s.Priority)] == 0
	}
	return p
}

// selects reports whether the configuration makes a link a port.
func (s Settings) selects(link netlink.Link, byIndex map[int]netlink.Link) bool {
	attrs := link.Attrs()
	if isTAP(link) {
		return attrs.Name == ether.GatewayTAP
	}
	if !ether.Is(link) || link.Type() == "bridge" {
		return false
	}
	listed := MatchesAny(s.Patterns, attrs.Name)
	master := byIndex[attrs.MasterIndex]
	switch {
	case master == nil:
		return listed
	case master.Type() == "bridge":
		return listed || MatchesAny(s.Patterns, master.Attrs().Name)
	}
	// If another kind of master, such as a bond, is a port, its members are not.
	return listed && !s.selects(master, byIndex)
}

func detectMedium(link netlink.Link, radios map[int]chain.Medium) chain.Medium {
	if medium, ok := radios[link.Attrs().Index]; ok {
		return medium
	}
	switch link.Type() {
	case "vxlan", "geneve", "gretap", "ip6gretap", "batadv", "tuntap":
		// batman-adv counts as a tunnel because its far end may be any number of radio hops away.
		return chain.MediumTunnel
	}
	return chain.MediumEthernet
}

// missingInterfaces returns the names in the configuration that no interface has.
func missingInterfaces(s Settings, links []netlink.Link) []string {
	return slices.DeleteFunc(slices.Clone(s.Patterns), func(name string) bool {
		return IsPattern(name) || slices.ContainsFunc(links, func(link netlink.Link) bool {
			return link.Attrs().Name == name || slices.Contains(link.Attrs().AltNames, name)
		})
	})
}
