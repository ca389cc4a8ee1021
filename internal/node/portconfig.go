package node

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/location"
)

// PortConfig is a [port.NAME] table: the settings that may differ from port to port.
type PortConfig struct {
	Hook     Hook               `toml:"hook"`
	Medium   *Medium            `toml:"medium"`
	VLANs    []uint16           `toml:"vlans"`
	Geocodes []bulletin.Geocode `toml:"geocodes"`
	Location location.Location  `toml:"location"`
	ConfineConfig
}

// Hook is the place in the kernel where the datapath first sees a port's frames.
type Hook string

// The hooks.
const (
	HookTC  Hook = "tc"
	HookXDP Hook = "xdp"
)

// UnmarshalText implements [encoding.TextUnmarshaler].
func (h *Hook) UnmarshalText(text []byte) error {
	*h = Hook(strings.ToLower(string(text)))
	if *h != HookTC && *h != HookXDP {
		return fmt.Errorf("%q is neither %q nor %q", text, HookTC, HookXDP)
	}
	return nil
}

// Medium is a [chain.Medium] that the configuration gives by name.
type Medium chain.Medium

// UnmarshalText implements [encoding.TextUnmarshaler].
func (m *Medium) UnmarshalText(text []byte) error {
	var names []string
	for medium := chain.MediumEthernet; medium <= chain.MediumTunnel; medium++ {
		if medium.String() == string(text) {
			*m = Medium(medium)
			return nil
		}
		names = append(names, medium.String())
	}
	return fmt.Errorf("%q is not one of %s", text, strings.Join(names, ", "))
}

// portTable returns the name of the [port] table that applies to an interface: its own, or else the longest pattern that matches.
func (c *Config) portTable(name string) (table string) {
	if _, exact := c.Port[name]; exact {
		return name
	}
	for _, pattern := range slices.Sorted(maps.Keys(c.Port)) {
		if ports.Matches(pattern, name) && len(pattern) > len(table) {
			table = pattern
		}
	}
	return table
}

// portConfig returns the [port] table that applies to an interface, or zero if none does.
func (c *Config) portConfig(name string) PortConfig { return c.Port[c.portTable(name)] }

// GeocodesOf returns a port's own geocodes, or else the node's.
func (c *Config) GeocodesOf(port string) []bulletin.Geocode {
	if own := c.portConfig(port).Geocodes; own != nil {
		return own
	}
	return c.Geocodes
}

// portSettings returns what package ports needs of the configuration and of a static uplink, which may be nil.
func (c *Config) portSettings(uplink *FixedUplink) ports.Settings {
	frozen := *c // The functions are called from another goroutine, perhaps after a reload has overwritten c.
	s := ports.Settings{Patterns: c.Ports, Priority: c.Priority, Ethertype: c.Ethertype}
	s.Port = func(name string) ports.PortSettings {
		own := frozen.portConfig(name)
		port := ports.PortSettings{Medium: (*chain.Medium)(own.Medium), XDP: cmp.Or(own.Hook, frozen.Hook) == HookXDP, VLANs: own.VLANs}
		if uplink != nil && uplink.Port == name {
			port.UplinkVLAN = uplink.VLAN
		}
		return port
	}
	for _, table := range c.Port {
		if len(table.scopes()) > 0 {
			s.Confinement = func(name string) ports.Confinement { return frozen.confinement(name).forPorts() }
		}
	}
	return s
}
