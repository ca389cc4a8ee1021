// Package conf reads and checks a PONA's configuration, and the secrets that it names.
//
// Each component of the PONA declares its own Settings, which [Config.Settings] fills in.
// So only the daemon's wiring and the commands import this package.
package conf

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/aaa/admission"
	"github.com/emsvc/emsvc/internal/aaa/diameter"
	"github.com/emsvc/emsvc/internal/alerting/feed"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/ecrit/directory"
	"github.com/emsvc/emsvc/internal/ecrit/psaproute"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/pona/cluster"
	"github.com/emsvc/emsvc/internal/sys/dscp"
	"github.com/emsvc/emsvc/locdb"
	"github.com/emsvc/emsvc/sip"
)

const (
	defaultCalls, maxCalls = 1000, 4000 // Each call needs a pair of RTP ports for audio, and another for text.
	defaultCallsPerSource  = 4
	defaultKeep, maxKeep   = 30 * 24 * time.Hour, 10 * 366 * 24 * time.Hour
)

// Config is a PONA's whole configuration. packaging/reference/pona.toml explains every key.
type Config struct {
	node.Config
	SIP       SIP                  `toml:"sip"`
	Routing   Routing              `toml:"routing"`
	Route     map[string]Route     `toml:"route"`
	Callback  Callback             `toml:"callback"`
	Cluster   cluster.Config       `toml:"cluster"`
	Advertise directory.Config     `toml:"advertise"`
	Feed      map[string]Feed      `toml:"feed"`
	Provider  sip.Provider         `toml:"provider"`
	Span      locdb.Spans          `toml:"span"`
	HTTP      HTTP                 `toml:"http"`
	Console   Console              `toml:"console"`
	Calls     Calls                `toml:"calls"`
	Notify    map[string]Recipient `toml:"notify"`
	SMTP      SMTP                 `toml:"smtp"`
	Admission admission.Config     `toml:"admission"`
	Diameter  diameter.Config      `toml:"diameter"`

	// File knows on which line each key stood.
	File config.File
	// Secrets is empty until [Config.ReadSecrets] has been called.
	Secrets Secrets

	defaultRoutes, testRoutes []sip.Route
	feeds                     map[string]feed.Config
}

// Routing is the [routing] table.
type Routing struct {
	// Default and Test hold SIP URIs, and names of [route.NAME] tables.
	Default       []string      `toml:"default"`
	Test          []string      `toml:"test"`
	ProbeInterval time.Duration `toml:"probe_interval"`
	psaproute.Config
}

// Calls is the [calls] table.
type Calls struct {
	Keep time.Duration `toml:"keep"`
}

// Load reads and checks a configuration. It reads no other file.
func Load(path string) (Config, error) {
	c := defaults()
	file, err := config.Load(path, &c)
	c.Locate(file)
	if err != nil {
		return c, err
	}
	c.File = file
	err = errors.Join(
		c.Check(file),
		c.checkSIP(),
		c.Routing.Check(file),
		c.resolveRoutes(),
		c.HTTP.check(file),
		c.Callback.check(file),
		c.Cluster.Check(file),
		c.checkFeeds(),
		c.Calls.check(file),
		c.Console.check(file),
		c.checkNotify(),
		c.checkAccess(),
		checkProvider(c.Provider, file),
		c.Advertise.Check(file),
		checkLimits(c.Limits, file),
	)
	return c, err
}

func defaults() Config {
	c := Config{Config: node.Defaults("pona"), Admission: admission.Defaults()}
	c.Limits.Calls, c.Limits.CallsPerSource = defaultCalls, defaultCallsPerSource
	c.SIP.Listen.AddrPort = netip.AddrPortFrom(netip.IPv4Unspecified(), defaultSIPPort)
	c.SIP.DSCP, c.SIP.MediaDSCP = uint8(dscp.Signalling), uint8(dscp.Voice)
	c.Routing.ProbeInterval = defaultProbeInterval
	c.Callback.Window, c.Callback.PageFor = defaultWindow, defaultPageFor
	c.Console.Listen.AddrPort = defaultConsole
	c.Calls.Keep = defaultKeep
	return c
}

func (c Calls) check(file config.File) error {
	if c.Keep < 0 || c.Keep > maxKeep {
		return file.Errorf(config.Key{"calls", "keep"}, `must be at most ten years, in hours such as "720h", or "0s" for no records`)
	}
	return nil
}

func checkProvider(provider sip.Provider, file config.File) error {
	if key, err := provider.Check(); err != nil {
		return file.Errorf(config.Key{"provider", key}, "%w", err)
	}
	return nil
}

func checkLimits(limits node.Limits, file config.File) error {
	var problems []error
	if limits.Calls < 1 || limits.Calls > maxCalls {
		problems = append(problems, file.Errorf(config.Key{"limits", "calls"}, "must be from 1 to %d", maxCalls))
	}
	if limits.CallsPerSource < 1 {
		problems = append(problems, file.Errorf(config.Key{"limits", "calls_per_source"}, "must be at least 1"))
	}
	return errors.Join(problems...)
}

// checkAccess checks the tables of emergency network access, and completes them from [advertise].
func (c *Config) checkAccess() error {
	for _, path := range []*string{&c.Diameter.CA, &c.Diameter.Certificate, &c.Diameter.Key} {
		*path = c.File.Resolve(*path)
	}
	if c.File.Has("admission") {
		c.Admission.PublicIdentity, c.Admission.PublicPassword = c.Advertise.Public()
	}
	if c.Admission.PublicIdentity != "" && c.Advertise.EAPMethod == "" {
		c.Advertise.EAPMethod = "TTLS" // FreeRADIUS 3.2.1 fails about one EAP-pwd exchange in a hundred.
	}
	err := errors.Join(c.Admission.Check(c.File), c.Diameter.Check(c.File))
	if c.File.Has("diameter") && c.Diameter.PCRFRealm == "" && !c.Admission.RADIUS.Server.IsValid() {
		return errors.Join(err, c.File.Errorf(config.Key{"diameter"}, "has nothing to do: give it a pcrf_realm, or set admission.radius.server"))
	}
	return err
}

// CheckFiles reads the secrets and the boundary files, and returns all that is wrong with them. The router is usable even then.
// A reload and `pona run --check` are this strict. At the daemon's start, an optional file that cannot be read is only an alarm.
func (c *Config) CheckFiles(log *slog.Logger) (*psaproute.Router, error) {
	required := c.ReadSecrets()
	router, err := c.OpenRouter(log)
	return router, errors.Join(required, c.Secrets.Err(), err)
}

// CheckReload refuses a configuration that differs from the running one in what only a restart can change.
func (c *Config) CheckReload(old *Config) error {
	const needsRestart = "cannot change without a restart"
	switch {
	case !reflect.DeepEqual(c.SIP, old.SIP):
		return c.File.Errorf(config.Key{"sip"}, needsRestart)
	case c.HTTP.Listen != old.HTTP.Listen || (c.HTTP.Certificate == "") != (old.HTTP.Certificate == ""):
		return c.File.Errorf(config.Key{"http"}, "cannot change its address, or to or from TLS, without a restart")
	case c.Console.Listen != old.Console.Listen:
		return c.File.Errorf(config.Key{"console", "listen"}, needsRestart)
	case (c.Console.Certificate == "") != (old.Console.Certificate == ""):
		return c.File.Errorf(config.Key{"console", "certificate"}, "cannot change to or from TLS without a restart")
	case !reflect.DeepEqual(c.Cluster, old.Cluster):
		return c.File.Errorf(config.Key{"cluster"}, needsRestart)
	case c.Callback.Domain != old.Callback.Domain:
		return c.File.Errorf(config.Key{"callback", "domain"}, needsRestart)
	case !reflect.DeepEqual(c.Admission, old.Admission) || !reflect.DeepEqual(c.Diameter, old.Diameter):
		return c.File.Errorf(config.Key{"admission"}, "with its public credentials, and [diameter], "+needsRestart)
	case c.Provider != old.Provider:
		return c.File.Errorf(config.Key{"provider"}, needsRestart)
	}
	return nil
}

// NoLocationAlarm is the alarm about a PONA that knows no location of its own.
const NoLocationAlarm = "no [location]: a call is sent without a location if its relays have none; add the site's address to the configuration"

// Alarms returns one for each setting that is allowed but unwise.
func (c *Config) Alarms() (alarms []string) {
	if _, leftOut := c.Advertise.Info(c.Location.Country, c.ownServices()); len(leftOut) > 0 {
		alarms = append(alarms, "the service table has no room for "+strings.Join(leftOut, ", ")+": shorten their URIs in [advertise.services]")
	}
	if c.Location.IsZero() && c.GPSD == "" {
		alarms = append(alarms, NoLocationAlarm)
	}
	for _, name := range slices.Sorted(maps.Keys(c.Route)) {
		table, key := c.Route[name], config.Key{"route", name}
		if !c.mayUseRoute(name) {
			alarms = append(alarms, fmt.Sprintf("[%s] is not used: name it in routing.default", key))
		}
		if table.NENAIDs && c.Provider.Domain == "" {
			alarms = append(alarms, fmt.Sprintf("[%s] has nena_ids, which needs provider.domain: set it", key))
		} else if table.TLS == "never" && (table.SRTP == "required" || table.SRTP == "offered") {
			alarms = append(alarms, fmt.Sprintf("[%s] sends its SRTP keys without TLS: use TLS for the route, or set its srtp to never", key))
		}
	}
	if h := c.HTTP; h.AlertTokenFile != "" && h.Certificate == "" && !h.Listen.Addr().IsLoopback() {
		alarms = append(alarms, "http.alert_token_file is set without TLS: anybody who sees the token can send an alert; set http.certificate")
	}
	return alarms
}

// mayUseRoute reports whether anything names a [route.NAME] table. A boundary file may name any.
func (c *Config) mayUseRoute(name string) bool {
	named := slices.Concat(c.Routing.Default, c.Routing.Test, c.Routing.URIs())
	for _, recipient := range c.Notify {
		named = append(named, recipient.SIP...)
	}
	return len(c.Routing.Boundaries) > 0 || slices.Contains(named, name)
}
