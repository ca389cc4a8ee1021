package node

import (
	"cmp"
	"net"
	"slices"

	"github.com/safchain/ethtool"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// Inspection is what a daemon would find if it started now.
type Inspection struct {
	Address    chain.MAC // zero if it would be drawn at random
	Ports      []InspectedPort
	Interfaces []string // all that the machine has
}

// InspectedPort is an interface that the configuration makes a port.
type InspectedPort struct {
	Name, Kind       string
	Table            string // the [port] table that applies
	Medium           chain.Medium
	Enabled, Carrier bool
	MTU              int
	Hook             Hook
	Confined         bool
	HardwareSwitch   bool // a bridge port that a switch chip may forward for
	StripsTags       bool
	FilteredVLANs    []uint16
	Unmarked         bool // a VLAN interface that sends no 802.1p
	Queue            Queueing
	Remedy           string // for a FIFO
}

// Inspect looks at the interfaces as the daemon does. It changes nothing, and needs no privilege.
func (c *Config) Inspect(uplink *FixedUplink) (Inspection, error) {
	found, err := findInterfaces(c)
	if err != nil {
		return Inspection{}, err
	}
	links, err := listLinks()
	if err != nil {
		return Inspection{}, err
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return Inspection{}, err
	}
	defer tool.Close()
	found = slices.DeleteFunc(found, func(i netInterface) bool { return i.name == ether.GatewayTAP })
	in := Inspection{Address: RememberedAddress(*c)}
	if id, err := loadIdentity(*c, found); err == nil && len(found) > 0 {
		in.Address = id.Node
	}
	for _, link := range links {
		attrs := link.Attrs()
		in.Interfaces = append(in.Interfaces, attrs.Name)
		if at := slices.IndexFunc(found, func(i netInterface) bool { return i.index == attrs.Index }); at >= 0 {
			p := c.inspect(tool, found[at], uplink)
			p.Enabled, p.HardwareSwitch = attrs.Flags&net.FlagUp != 0, attrs.MasterIndex != 0 && hasSwitchChip(link.Type(), attrs.PhysSwitchID)
			in.Ports = append(in.Ports, p)
		}
	}
	return in, nil
}

func hasSwitchChip(kind string, switchID int) bool { return kind == "dsa" || switchID != 0 }

func (c *Config) inspect(tool *ethtool.Ethtool, i netInterface, uplink *FixedUplink) InspectedPort {
	table := c.portTable(i.name)
	own := c.Port[table]
	if own.Medium != nil {
		i.medium = chain.Medium(*own.Medium)
	}
	if uplink != nil && uplink.Port == i.name {
		own.VLANs = append(slices.Clip(own.VLANs), uplink.VLAN)
	}
	return InspectedPort{
		Name: i.name, Kind: i.kind, Table: table, Medium: i.medium, Carrier: i.up, MTU: i.mtu, Hook: cmp.Or(own.Hook, c.Hook),
		Confined: len(c.confinement(i.name).scopes()) > 0, StripsTags: stripsTags(tool, i), FilteredVLANs: filteredVLANs(tool, i, own.VLANs),
		Unmarked: i.unmarked, Queue: i.queue.queueing, Remedy: i.queue.remedy,
	}
}
