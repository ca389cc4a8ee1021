package conf

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/sys/dscp"
	"github.com/emsvc/emsvc/sip"
)

const (
	defaultSIPPort       = 5060
	defaultProbeInterval = 30 * time.Second
	maxRoutes            = 64
)

// SIP is the [sip] table.
type SIP struct {
	Listen      config.Address `toml:"listen"`
	ListenTLS   config.Address `toml:"listen_tls"`
	Advertise   *Peer          `toml:"advertise"`
	Certificate string         `toml:"certificate"`
	Key         string         `toml:"key"`
	CA          string         `toml:"ca"`
	DNS         []Peer         `toml:"dns"`
	DSCP        uint8          `toml:"dscp"`
	MediaDSCP   uint8          `toml:"media_dscp"`
}

// Route is a [route.NAME] table.
type Route struct {
	URI *sip.Route `toml:"uri"`
	sip.Profile
	PasswordFile string `toml:"password_file"`
}

// Peer is an IP address with or without a port. A port that is left out is 0.
type Peer struct{ netip.AddrPort }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (p *Peer) UnmarshalText(text []byte) (err error) {
	if address, err := netip.ParseAddr(string(text)); err == nil {
		p.AddrPort = netip.AddrPortFrom(address, 0)
	} else {
		p.AddrPort, _ = netip.ParseAddrPort(string(text))
	}
	if !p.IsValid() || p.Addr().IsUnspecified() {
		return fmt.Errorf("%q is not an IP address, with or without a port", text)
	}
	return nil
}

func (c *Config) checkSIP() error {
	s, key := &c.SIP, config.Key{"sip"}
	s.Certificate, s.Key, s.CA = c.File.Resolve(s.Certificate), c.File.Resolve(s.Key), c.File.Resolve(s.CA)
	switch {
	case s.DSCP > uint8(dscp.Max):
		return c.File.Errorf(key.In("dscp"), "must be from 0 to %d", dscp.Max)
	case s.MediaDSCP > uint8(dscp.Max):
		return c.File.Errorf(key.In("media_dscp"), "must be from 0 to %d", dscp.Max)
	case s.ListenTLS.IsValid() && s.Certificate == "":
		return c.File.Errorf(key.In("listen_tls"), "needs a certificate")
	case s.ListenTLS.IsValid() && s.ListenTLS.Port() != 0 && s.ListenTLS == s.Listen:
		return c.File.Errorf(key.In("listen_tls"), "needs another port than listen, such as 5061")
	case s.Key != "" && s.Certificate == "":
		return c.File.Errorf(key.In("key"), "needs a certificate")
	case c.Routing.ProbeInterval != 0 && (c.Routing.ProbeInterval < time.Second || c.Routing.ProbeInterval > time.Hour):
		return c.File.Errorf(config.Key{"routing", "probe_interval"}, `must be from 1s to 1h, or "0s" for never`)
	}
	return nil
}

// resolveRoutes turns the names and URIs of [routing] into routes.
func (c *Config) resolveRoutes() error {
	var problems []error
	for _, name := range slices.Sorted(maps.Keys(c.Route)) {
		table := c.Route[name]
		if key, err := table.Check(); err != nil {
			problems = append(problems, c.File.Errorf(config.Key{"route", name, key}, "%w", err))
		}
		if table.URI == nil {
			return c.File.Errorf(config.Key{"route", name, "uri"}, "is missing")
		} else if table.PasswordFile != "" && (table.Password != "" || table.Username == "") {
			problems = append(problems, c.File.Errorf(config.Key{"route", name, "password_file"}, "needs a username, and no password beside it"))
		}
	}
	resolve := func(key string, entries []string) (routes []sip.Route) {
		for _, entry := range entries {
			route, err := c.route(entry)
			routes = append(routes, route)
			if len(routes) > maxRoutes {
				err = fmt.Errorf("has more than %d routes", maxRoutes)
			}
			if err != nil {
				problems = append(problems, c.File.Errorf(config.Key{"routing", key}, "%w", err))
				break
			}
		}
		return routes
	}
	c.defaultRoutes, c.testRoutes = resolve("default", c.Routing.Default), resolve("test", c.Routing.Test)
	if len(c.defaultRoutes) == 0 {
		problems = append(problems, c.File.Errorf(config.Key{"routing", "default"}, `must name a PSAP, as in default = ["sip:psap@192.0.2.1"]`))
	}
	for _, entry := range c.Routing.URIs() {
		if _, err := c.route(entry); err != nil {
			problems = append(problems, c.File.Errorf(config.Key{"routing"}, "%w", err))
		}
	}
	return errors.Join(problems...)
}

// route turns a SIP URI, or the name of a [route.NAME] table, into a route.
func (c *Config) route(entry string) (sip.Route, error) {
	if table, named := c.Route[entry]; named {
		route := *table.URI
		route.Profile = table.Profile
		return route, nil
	}
	route, err := sip.ParseRoute(entry)
	if err == nil {
		return route, nil
	}
	if meant := config.Nearest(entry, slices.Sorted(maps.Keys(c.Route))); meant != "" {
		err = fmt.Errorf("there is no [route.%s]; did you mean %q?", entry, meant)
	}
	return route, err
}

// namedRoutes returns those of the [route.NAME] tables.
func (c *Config) namedRoutes() (routes []sip.Route) {
	for _, name := range slices.Sorted(maps.Keys(c.Route)) {
		route, _ := c.route(name) // The name is that of a table.
		routes = append(routes, route)
	}
	return routes
}
