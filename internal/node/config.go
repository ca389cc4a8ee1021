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
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/sys/gpsd"
	"github.com/emsvc/emsvc/internal/wifi/airtime"
	"github.com/emsvc/emsvc/internal/wifi/hostapd"
	"github.com/emsvc/emsvc/location"
)

const (
	maxVLAN     = 4094
	maxPriority = 7
	// These are the least budgets that leave each part some frames, and that carry speech.
	minEdge, minCall = 20, 64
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

	// Parsed says that StateDir is the file's, whatever else is wrong with that.
	Parsed bool
}

// Limits are what a node takes from others.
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
	limits := bpf.Limits{Edge: l.Edge, Call: l.Call, Neighbour: uint32(min(edgesPerNeighbour*uint64(max(l.Edge, defaultEdge)), math.MaxUint32))}
	if l.Neighbour != nil {
		limits.Neighbour = *l.Neighbour
	}
	return limits
}

const defaultEdge, defaultCall = 2000, 1000

// PortConfig is what may differ from port to port.
type PortConfig struct {
	Hook     Hook               `toml:"hook"`
	Medium   *Medium            `toml:"medium"`
	VLANs    []uint16           `toml:"vlans"`
	Geocodes []bulletin.Geocode `toml:"geocodes"`
	Location location.Location  `toml:"location"`
	ConfineConfig
}

// Hook is where a port's frames are first seen.
type Hook string

// The hooks.
const (
	HookTC  Hook = "tc"
	HookXDP Hook = "xdp"
)

// UnmarshalText implements [encoding.TextUnmarshaler].
func (h *Hook) UnmarshalText(text []byte) error {
	if *h = Hook(strings.ToLower(string(text))); *h != HookTC && *h != HookXDP {
		return fmt.Errorf("%q is neither %q nor %q", text, HookTC, HookXDP)
	}
	return nil
}

// Medium is a [chain.Medium] by name.
type Medium chain.Medium

// UnmarshalText implements [encoding.TextUnmarshaler].
func (m *Medium) UnmarshalText(text []byte) error {
	var names []string
	for medium := chain.MediumEthernet; medium <= chain.MediumTunnel; medium++ {
		if names = append(names, medium.String()); medium.String() == string(text) {
			*m = Medium(medium)
			return nil
		}
	}
	return fmt.Errorf("%q is not one of %s", text, strings.Join(names, ", "))
}

// Defaults returns the configuration of a daemon whose file says nothing.
func Defaults(daemon string) Config {
	return Config{
		StateDir: "/var/lib/" + daemon, PinDir: "/sys/fs/bpf/" + daemon, Hook: HookTC, Ethertype: chain.Ethertype,
		Priority: ether.Voice, TestInterval: DefaultTestInterval, Limits: Limits{Edge: defaultEdge, Call: defaultCall}, Airtime: airtime.Defaults(), Hostapd: hostapd.Defaults(),
	}
}

// Locate finds the state directory of a file that may have mistakes.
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
	budget := func(key string, perSecond, least uint32) {
		if perSecond < least {
			problems = append(problems, file.Errorf(config.Key{"limits", key}, "must be at least %d", least))
		}
	}
	budget("edge_frames_per_second", c.Limits.Edge, minEdge)
	budget("call_frames_per_second", c.Limits.Call, minCall)
	budget("neighbour_frames_per_second", c.Limits.datapath().Neighbour, minCall)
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

func matches(pattern, name string) bool {
	matched, _ := path.Match(pattern, name) // a bad pattern matches nothing
	return matched
}

func (c *Config) lists(name string) bool {
	return slices.ContainsFunc(c.Ports, func(pattern string) bool { return matches(pattern, name) })
}

// portTable returns the name of the [port] table for an interface: its own, or
// else the longest pattern that matches.
func (c *Config) portTable(name string) (table string) {
	if _, exact := c.Port[name]; exact {
		return name
	}
	for _, pattern := range slices.Sorted(maps.Keys(c.Port)) {
		if matches(pattern, name) && len(pattern) > len(table) {
			table = pattern
		}
	}
	return table
}

// RelayConfig is a relay's whole configuration.
type RelayConfig struct {
	Config
	KeyFile string        `toml:"key_file"`
	Uplink  *FixedUplink  `toml:"uplink"`
	LLDP    LLDPMode      `toml:"lldp"`
	Console ConsoleConfig `toml:"console"`

	credentials *sitekey.Credentials
}

// FixedUplink is a way up in place of discovery.
type FixedUplink struct {
	Port    string    `toml:"port"`
	NextHop chain.MAC `toml:"next_hop"`
	VLAN    uint16    `toml:"vlan"`
}

// LoadRelayConfig reads and checks a relay's configuration, but not yet its key file.
func LoadRelayConfig(path string) (RelayConfig, config.File, error) {
	c := RelayConfig{Config: Defaults("relay")}
	file, err := config.Load(path, &c)
	if c.Locate(file); err != nil {
		return c, file, err
	}
	c.KeyFile = file.Resolve(c.KeyFile)
	problems := []error{c.Check(file), c.checkUplink(file)}
	for _, key := range []config.Key{{"limits", "calls"}, {"limits", "calls_per_source"}} {
		if file.Has(key...) {
			problems = append(problems, file.Errorf(key, "is for a PONA: a relay does not see calls"))
		}
	}
	return c, file, errors.Join(problems...)
}

func (c *RelayConfig) checkUplink(file config.File) error {
	switch u := c.Uplink; {
	case u == nil:
	case u.Port == "":
		return file.Errorf(config.Key{"uplink", "port"}, "is missing")
	case !u.NextHop.Unicast():
		return file.Errorf(config.Key{"uplink", "next_hop"}, "must be the MAC address of the next node's port")
	case u.VLAN > maxVLAN:
		return file.Errorf(config.Key{"uplink", "vlan"}, "must be at most %d", maxVLAN)
	case !c.lists(u.Port):
		c.Ports = append(c.Ports, u.Port)
	}
	return nil
}

// ReadKeys reads the key file, if there is one.
func (c *RelayConfig) ReadKeys(file config.File) (err error) {
	if c.KeyFile == "" {
		return nil
	}
	if c.credentials, err = sitekey.ReadCredentials(c.KeyFile); err != nil {
		return file.Errorf(config.Key{"key_file"}, "%w", err)
	}
	enrolled := c.credentials.Certificate.Node
	if c.Node != nil && *c.Node != enrolled {
		return file.Errorf(config.Key{"key_file"}, "is for node %s, but this is %s: run `pona enroll %[2]s`", enrolled, c.Node)
	}
	c.Node = &enrolled
	return nil
}
