package node

import (
	"errors"
	"fmt"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// RelayConfig is a relay's whole configuration.
type RelayConfig struct {
	Config
	KeyFile string        `toml:"key_file"`
	Uplink  *FixedUplink  `toml:"uplink"`
	LLDP    LLDPMode      `toml:"lldp"`
	Console ConsoleConfig `toml:"console"`

	credentials *sitekey.Credentials
}

// FixedUplink is a static uplink, which a relay uses in place of discovering one.
type FixedUplink struct {
	Port    string    `toml:"port"`
	NextHop chain.MAC `toml:"next_hop"`
	VLAN    uint16    `toml:"vlan"`
}

// ConsoleConfig is a relay's [console] table.
type ConsoleConfig struct {
	Listen config.OptionalAddress `toml:"listen"`
}

// LLDPMode says whether a relay learns its location from its uplink's switch, and whether it sends LLDP frames for that.
type LLDPMode string

// The modes.
const (
	LLDPOff    LLDPMode = "off"
	LLDPListen LLDPMode = "listen"
	LLDPAsk    LLDPMode = "ask"
)

// UnmarshalText implements [encoding.TextUnmarshaler].
func (m *LLDPMode) UnmarshalText(text []byte) error {
	*m = LLDPMode(text)
	if *m != LLDPOff && !m.on() {
		return fmt.Errorf("%q is not one of %q, %q, %q", text, LLDPAsk, LLDPListen, LLDPOff)
	}
	return nil
}

func (m LLDPMode) on() bool { return m == LLDPListen || m == LLDPAsk }

// LoadRelayConfig reads and checks a relay's configuration, but not yet its key file.
func LoadRelayConfig(path string) (RelayConfig, config.File, error) {
	c := RelayConfig{Config: Defaults("relay")}
	file, err := config.Load(path, &c)
	c.Locate(file)
	if err != nil {
		return c, file, err
	}
	c.KeyFile = file.Resolve(c.KeyFile)
	problems := []error{c.Check(file), c.checkUplink(file)}
	for _, key := range []config.Key{{"limits", "calls"}, {"limits", "calls_per_source"}} {
		if file.Has(key...) {
			problems = append(problems, file.Errorf(key, "applies only to a PONA, because a relay cannot read calls: remove it"))
		}
	}
	return c, file, errors.Join(problems...)
}

// checkUplink also makes a static uplink's interface a port, if it is not listed as one.
func (c *RelayConfig) checkUplink(file config.File) error {
	switch u := c.Uplink; {
	case u == nil:
	case u.Port == "":
		return file.Errorf(config.Key{"uplink", "port"}, "is missing")
	case !u.NextHop.Unicast():
		return file.Errorf(config.Key{"uplink", "next_hop"}, "must be the MAC address of the next node's port")
	case u.VLAN > maxVLAN:
		return file.Errorf(config.Key{"uplink", "vlan"}, "must be at most %d", maxVLAN)
	case !ports.MatchesAny(c.Ports, u.Port):
		c.Ports = append(c.Ports, u.Port)
	}
	return nil
}

// ReadKeys reads the key file, if there is one.
func (c *RelayConfig) ReadKeys(file config.File) (err error) {
	if c.KeyFile == "" {
		return nil
	}
	c.credentials, err = sitekey.ReadCredentials(c.KeyFile)
	if err != nil {
		return file.Errorf(config.Key{"key_file"}, "%w", err)
	}
	enrolled := c.credentials.Certificate.Node
	if c.Node != nil && *c.Node != enrolled {
		return file.Errorf(config.Key{"key_file"}, "is for node %s, but this is %s: run `pona enroll %[2]s`", enrolled, c.Node)
	}
	c.Node = &enrolled
	return nil
}
