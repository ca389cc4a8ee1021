package diameter

import (
	"errors"
	"fmt"
	"net"
	"regexp"
	"strings"

	"github.com/emsvc/emsvc/internal/daemon/config"
)

const maxPeers = 8

// Config is the [diameter] table.
type Config struct {
	Host  string `toml:"host"`
	Realm string `toml:"realm"`
	// Peers lists the peers to connect to, each as tcp://HOST:PORT or tls://HOST:PORT. A request goes to the first that is up.
	Peers       []string `toml:"peers"`
	CA          string   `toml:"ca"`
	Certificate string   `toml:"certificate"`
	Key         string   `toml:"key"`
	PCRFRealm   string   `toml:"pcrf_realm"`
	PCRFHost    string   `toml:"pcrf_host"`
}

var domainName = regexp.MustCompile(`^[A-Za-z0-9-]{1,63}(\.[A-Za-z0-9-]{1,63}){0,8}$`)

// Check checks the table, if there is one.
func (c *Config) Check(file config.File) error {
	if !file.Has("diameter") {
		return nil
	}
	var problems []error
	require := func(holds bool, key, otherwise string) {
		if !holds {
			problems = append(problems, file.Errorf(config.Key{"diameter", key}, "%s", otherwise))
		}
	}
	const notADomain = `must be a domain name such as "example.org"`
	require(domainName.MatchString(c.Host), "host", notADomain)
	require(domainName.MatchString(c.Realm), "realm", notADomain)
	require(domainName.MatchString(c.PCRFRealm) || c.PCRFRealm+c.PCRFHost == "", "pcrf_realm", notADomain)
	require(domainName.MatchString(c.PCRFHost) || c.PCRFHost == "", "pcrf_host", notADomain)
	require(c.Key == "" || c.Certificate != "", "key", "needs a certificate")
	require(len(c.Peers) >= 1 && len(c.Peers) <= maxPeers, "peers", "must have from 1 to 8")
	for _, peer := range c.Peers {
		scheme, address, _ := strings.Cut(peer, "://")
		host, port, _ := net.SplitHostPort(address) // Both are empty if the address is invalid.
		require((scheme == "tcp" || scheme == "tls") && host != "" && port != "", "peers", fmt.Sprintf(`%q is not a peer such as "tls://agent.example.org:5658"`, peer))
	}
	return errors.Join(problems...)
}
