package node

import (
	"slices"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/node/beacon"
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/internal/wifi/hostapd"
)

// Queueing is how a port's qdiscs treat a call when the link is full.
type Queueing = ports.Queueing

// FIFOQueue is the kind of queueing that harms calls: they wait behind all other traffic, or are dropped.
const FIFOQueue = ports.FIFOQueue

// Inspection is what a daemon would find if it started now.
type Inspection struct {
	Address    chain.MAC // zero if it would be drawn at random
	Ports      []InspectedPort
	Interfaces []string // the names of all that the machine has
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
	HardwareSwitch   bool // a bridge port for which a switch chip may forward
	StripsTags       bool
	FilteredVLANs    []uint16
	Unmarked         bool // a VLAN interface that sends no 802.1p priority
	Queue            Queueing
	Remedy           string // for a FIFO
}

// Inspect looks at the interfaces as the daemon does. It changes nothing, and needs no privilege.
func (c *Config) Inspect(uplink *FixedUplink) (Inspection, error) {
	found, interfaces, err := c.inspectPorts(uplink)
	if err != nil {
		return Inspection{}, err
	}
	in := Inspection{Address: RememberedAddress(*c), Interfaces: interfaces}
	if id, err := loadIdentity(*c, found); err == nil && len(found) > 0 {
		in.Address = id.Node
	}
	for _, p := range found {
		in.Ports = append(in.Ports, InspectedPort{
			Name: p.Name, Kind: p.Kind, Table: c.portTable(p.Name), Medium: p.Medium, Enabled: p.Enabled, Carrier: p.Carrier, MTU: p.MTU,
			Hook: hookFor(p.WantsXDP), Confined: len(c.confinement(p.Name).scopes()) > 0, HardwareSwitch: p.HardwareSwitch,
			StripsTags: p.StripsTags, FilteredVLANs: p.FilteredVLANs, Unmarked: p.Unmarked, Queue: p.Queue.Queueing, Remedy: p.Queue.Remedy,
		})
	}
	return in, nil
}

func (c *Config) inspectPorts(uplink *FixedUplink) (found []ports.Port, interfaces []string, err error) {
	kernel, err := ports.OpenLinux()
	if err != nil {
		return nil, nil, err
	}
	defer kernel.Close()
	return ports.Inspect(kernel, c.portSettings(uplink))
}

// OnlyRadio returns the name of the node's Wi-Fi port, if it has exactly one.
func (c *Config) OnlyRadio() string {
	found, _, _ := c.inspectPorts(nil) // After an error there is no port.
	radios := slices.DeleteFunc(found, func(p ports.Port) bool { return p.Medium != chain.MediumWiFi })
	if len(radios) != 1 {
		return ""
	}
	return radios[0].Name
}

// BSS returns what an interface advertises by the configuration alone. An empty name stands for any radio of the node.
func (c *Config) BSS(name string) hostapd.BSS {
	return beacon.Settings{Hostapd: c.Hostapd}.BSS(name, c.Location.Refine(c.portConfig(name).Location), c.confinement(name).wholePort())
}
