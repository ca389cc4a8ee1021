package node

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/sys/gpsd"
	"github.com/emsvc/emsvc/internal/wifi/airtime"
	"github.com/emsvc/emsvc/internal/wifi/hostapd"
	"github.com/emsvc/emsvc/location"
)

const (
	maxVLAN     = 4094
	maxPriority = 7

	// These rate limits are in frames a second.
	defaultEdge = 2000
	defaultCall = 1000
	minEdge     = 20 // the least that leaves some frames for each share of a port's limit
	minCall     = 64 // the least that carries speech
)

// Config is the part of the configuration that relays and PONAs share.
type Config struct {
	StateDir  string                `toml:"state_dir"`
	PinDir    string                `toml:"pin_dir"`
	Ports     []string              `toml:"ports"`
	Node      *chain.MAC            `toml:"node"`
	Hook      Hook                  `toml:"hook"`
	Clsact    bool                  `toml:"clsact"`
	Ethertype uint16                `toml:"ethertype"`
	Priority  uint8                 `toml:"priority"`
	Limits    Limits                `toml:"limits"`
	Location  location.Location     `toml:"location"`
	Geocodes  []bulletin.Geocode    `toml:"geocodes"`
	GPSD      string                `toml:"gpsd"`
	Airtime   airtime.Config        `toml:"airtime"`
	Port      map[string]PortConfig `toml:"port"`
	Hostapd   hostapd.Config        `toml:"hostapd"`

	TestInterval time.Duration `toml:"test_interval"`

	// Parsed says that the file could be parsed, so StateDir is right even if the file has other mistakes.
	Parsed bool
}

// Limits are the rate limits on the frames that a node receives, and a PONA's limits on calls.
type Limits struct {
	Edge      uint32  `toml:"edge_frames_per_second"`
	Call      uint32  `toml:"call_frames_per_second"`
	Neighbour *uint32 `toml:"neighbour_frames_per_second"`
	// Only a PONA has these.
	Calls          uint16 `toml:"calls"`
	CallsPerSource uint16 `toml:"calls_per_source"`
}

func (l Limits) datapath() bpf.Limits {
	const edgesPerNeighbour = 100
	neighbour := edgesPerNeighbour * uint64(max(l.Edge, defaultEdge))
	limits := bpf.Limits{Edge: l.Edge, Call: l.Call, Neighbour: uint32(min(neighbour, math.MaxUint32))}
	if l.Neighbour != nil {
		limits.Neighbour = *l.Neighbour
	}
	return limits
}

// Defaults returns the configuration of a daemon whose file is empty.
func Defaults(daemon string) Config {
	return Config{
		StateDir: "/var/lib/" + daemon, PinDir: "/sys/fs/bpf/" + daemon, Hook: HookTC, Ethertype: chain.Ethertype,
		Priority: ether.Voice, TestInterval: DefaultTestInterval, Limits: Limits{Edge: defaultEdge, Call: defaultCall},
		Airtime: airtime.Defaults(), Hostapd: hostapd.Defaults(),
	}
}

// Locate resolves the state directory, even if the file has mistakes, so that a command can still reach the running daemon.
func (c *Config) Locate(file config.File) {
	c.StateDir, c.Parsed = file.Resolve(c.StateDir), file.Parsed()
}

// Check finds the mistakes in a configuration, and resolves its paths.
func (c *Config) Check(file config.File) error {
	var problems []error
	wrong := func(is bool, key, problem string) {
		if is {
			problems = append(problems, file.Errorf(config.Key{key}, "%s", problem))
		}
	}
	c.PinDir = file.Resolve(c.PinDir)
	wrong(c.StateDir == "", "state_dir", "must not be empty")
	wrong(c.PinDir == "", "pin_dir", "must not be empty")
	wrong(len(c.Ports) == 0, "ports", `must name at least one interface, as in ports = ["eth0"]`)
	wrong(c.Node != nil && !c.Node.Unicast(), "node", "must be a unicast address")
	wrong(c.Priority > maxPriority, "priority", "must be from 0 to 7")
	wrong(c.TestInterval < time.Second || c.TestInterval > DefaultTestInterval, "test_interval", "must be from 1s to 15s")
	atLeast := func(key string, perSecond, least uint32) {
		if perSecond < least {
			problems = append(problems, file.Errorf(config.Key{"limits", key}, "must be at least %d", least))
		}
	}
	atLeast("edge_frames_per_second", c.Limits.Edge, minEdge)
	atLeast("call_frames_per_second", c.Limits.Call, minCall)
	atLeast("neighbour_frames_per_second", c.Limits.datapath().Neighbour, minCall)
	if err := ether.CheckType(c.Ethertype); err != nil {
		wrong(true, "ethertype", err.Error())
	}
	if err := gpsd.CheckAddress(c.GPSD); c.GPSD != "" && err != nil {
		wrong(true, "gpsd", err.Error())
	}
	for _, pattern := range c.Ports {
		_, err := path.Match(pattern, "")
		wrong(err != nil || pattern == "" || strings.ContainsAny(pattern, " ,/"), "ports", fmt.Sprintf("%q is neither an interface name nor a pattern", pattern))
	}
	problems = append(problems, checkLocation(file, config.Key{"location"}, &c.Location), c.Airtime.Check(file), c.Hostapd.Check(file))
	for _, name := range slices.Sorted(maps.Keys(c.Port)) {
		port, key := c.Port[name], config.Key{"port", name}
		problems = append(problems, checkLocation(file, key.In("location"), &port.Location), port.check(file, key))
		if slices.ContainsFunc(port.VLANs, func(vlan uint16) bool { return vlan == 0 || vlan > maxVLAN }) {
			problems = append(problems, file.Errorf(key.In("vlans"), "must be from 1 to %d", maxVLAN))
		}
		c.Port[name] = port
	}
	return errors.Join(problems...)
}

func checkLocation(file config.File, key config.Key, l *location.Location) error {
	l.Country = strings.ToUpper(l.Country)
	if wrong, ok := errors.AsType[*location.FieldError](l.Check()); ok {
		return file.Errorf(key.In(wrong.Key), "%s", wrong.Problem)
	}
	return nil
}
