package node

import (
	"cmp"
	"maps"
	"slices"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/node/acl"
	"github.com/emsvc/emsvc/internal/node/ports"
)

// These rate limits on one station are in frames a second.
const (
	defaultStationRate = 200 // carries a SIP call's speech, text and signalling with room to spare
	minStationRate     = 20
)

// ConfineConfig makes a port, or some VLANs on it, emergency-only.
type ConfineConfig struct {
	EmergencyOnly  *bool    `toml:"emergency_only"`
	EmergencyVLANs []uint16 `toml:"emergency_vlans"`
	Allow          []string `toml:"allow"`
	StationRate    uint32   `toml:"station_frames_per_second"`

	rules []bpf.Rule
}

func (c *ConfineConfig) check(file config.File, key config.Key) (err error) {
	c.rules, err = acl.Rules(c.Allow)
	switch {
	case err != nil:
		return file.Errorf(key.In("allow"), "%w", err)
	case slices.ContainsFunc(c.EmergencyVLANs, func(vlan uint16) bool { return vlan == 0 || vlan > maxVLAN }):
		return file.Errorf(key.In("emergency_vlans"), "must be from 1 to %d", maxVLAN)
	case file.Has(key.In("station_frames_per_second")...) && c.StationRate < minStationRate:
		return file.Errorf(key.In("station_frames_per_second"), "must be at least %d", minStationRate)
	case (len(c.Allow) > 0 || c.StationRate > 0) && len(c.scopes()) == 0:
		return file.Errorf(key, "has no effect without emergency_only = true or emergency_vlans")
	}
	return nil
}

func (c ConfineConfig) wholePort() bool { return c.EmergencyOnly != nil && *c.EmergencyOnly }

// scopes returns the VLANs that are emergency-only, with 0 for the whole port.
func (c ConfineConfig) scopes() []uint16 {
	if c.wholePort() {
		return append([]uint16{0}, c.EmergencyVLANs...)
	}
	return c.EmergencyVLANs
}

func (c ConfineConfig) forPorts() ports.Confinement {
	return ports.Confinement{
		VLANs:       c.scopes(),
		Confinement: bpf.Confinement{Rules: c.rules, FramesPerSecond: cmp.Or(c.StationRate, defaultStationRate)},
	}
}

// confinement returns an interface's emergency-only settings. They come from the most specific [port] table that has any,
// so that a table which only gives one interface a room does not lift a pattern's confinement.
func (c *Config) confinement(name string) ConfineConfig {
	confining := Config{Port: maps.Clone(c.Port)}
	maps.DeleteFunc(confining.Port, func(_ string, p PortConfig) bool { return p.EmergencyOnly == nil && p.EmergencyVLANs == nil })
	return c.Port[confining.portTable(name)].ConfineConfig
}
