package node

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/node/acl"
)

// defaultStationRate carries a SIP call's speech, text and signalling with room to spare.
const defaultStationRate, minStationRate = 200, 20

// ConfineConfig makes a port, or some VLANs on it, emergency-only.
type ConfineConfig struct {
	EmergencyOnly  *bool    `toml:"emergency_only"`
	EmergencyVLANs []uint16 `toml:"emergency_vlans"`
	Allow          []string `toml:"allow"`
	StationRate    uint32   `toml:"station_frames_per_second"`

	rules []bpf.Rule
}

func (c *ConfineConfig) check(file config.File, key config.Key) (err error) {
	switch c.rules, err = acl.Rules(c.Allow); {
	case err != nil:
		return file.Errorf(key.In("allow"), "%w", err)
	case slices.ContainsFunc(c.EmergencyVLANs, func(vlan uint16) bool { return vlan == 0 || vlan > maxVLAN }):
		return file.Errorf(key.In("emergency_vlans"), "must be from 1 to %d", maxVLAN)
	case file.Has(key.In("station_frames_per_second")...) && c.StationRate < minStationRate:
		return file.Errorf(key.In("station_frames_per_second"), "must be at least %d", minStationRate)
	case (len(c.Allow) > 0 || c.StationRate > 0) && len(c.scopes()) == 0:
		return file.Errorf(key, "confines nothing without emergency_only = true or emergency_vlans")
	}
	return nil
}

// scopes returns the VLANs that are confined, with 0 for the whole port.
func (c ConfineConfig) scopes() []uint16 {
	if c.EmergencyOnly != nil && *c.EmergencyOnly {
		return append([]uint16{0}, c.EmergencyVLANs...)
	}
	return c.EmergencyVLANs
}

// confinement comes from the nearest table that speaks of it, so that giving one interface a room does not free it.
func (c *Config) confinement(name string) ConfineConfig {
	speaking := Config{Port: maps.Clone(c.Port)}
	maps.DeleteFunc(speaking.Port, func(_ string, p PortConfig) bool { return p.EmergencyOnly == nil && p.EmergencyVLANs == nil })
	return c.Port[speaking.portTable(name)].ConfineConfig
}

// confine brings the datapath in step. After a failure to list the interfaces, what was confined stays so.
func (n *Node) confine(ports []netInterface) {
	var links []netlink.Link
	if slices.ContainsFunc(slices.Collect(maps.Values(n.config.Port)), func(p PortConfig) bool { return len(p.scopes()) > 0 }) {
		if links, n.problems.confine = listLinks(); n.problems.confine != nil {
			return
		}
	}
	isPort := func(ifindex int) bool {
		return slices.ContainsFunc(ports, func(p netInterface) bool { return p.index == ifindex })
	}
	var problems []error
	n.confined = map[bpf.Scope]bpf.Confinement{}
	for _, link := range links {
		attrs := link.Attrs()
		switch c := n.config.confinement(attrs.Name); {
		case len(c.scopes()) == 0:
		case isPort(attrs.Index), link.Type() == "vlan" && attrs.NetNsID < 0 && isPort(attrs.ParentIndex):
			for _, vlan := range c.scopes() {
				n.confined[bpf.Scope{Ifindex: attrs.Index, VLAN: vlan}] = bpf.Confinement{Rules: c.rules, FramesPerSecond: cmp.Or(c.StationRate, defaultStationRate)}
			}
		case link.Type() == "bridge":
			problems = append(problems, fmt.Errorf("%s is a bridge: name its ports", attrs.Name))
		case attrs.EncapType == "ether" && !isTAP(link):
			problems = append(problems, fmt.Errorf("%s is not among the ports", attrs.Name))
		}
	}
	n.problems.confine = errors.Join(append(problems, n.datapath.Confine(n.confined))...)
}

func (n *Node) confinementOf(p *port) (whole bool, vlans []uint16) {
	_, whole = n.confined[bpf.Scope{Ifindex: p.index}]
	return whole, n.config.confinement(p.name).EmergencyVLANs
}
