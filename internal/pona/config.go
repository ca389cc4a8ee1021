package pona

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"reflect"
	"slices"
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
	defaultCalls, maxCalls = 1000, 4000 // each needs a pair of RTP ports for audio, and one for text
	defaultCallsPerSource  = 4
)

// Config is a PONA's whole configuration.
type Config struct {
	node.Config
	SIP     SIPConfig `toml:"sip"`
	Routing struct {
		// Default and Test are SIP URIs, and names of [route.NAME] tables.
		Default       []string      `toml:"default"`
		Test          []string      `toml:"test"`
		ProbeInterval time.Duration `toml:"probe_interval"`
		psaproute.Config
	} `toml:"routing"`
	Route     map[string]RouteConfig `toml:"route"`
	Callback  CallbackConfig         `toml:"callback"`
	Cluster   cluster.Config         `toml:"cluster"`
	Advertise directory.Config       `toml:"advertise"`
	Feed      map[string]FeedConfig  `toml:"feed"`
	Provider  sip.Provider           `toml:"provider"`
	Span      locdb.Spans            `toml:"span"`
	HTTP      HTTPConfig             `toml:"http"`
	Console   ConsoleConfig          `toml:"console"`
	Calls     CallsConfig            `toml:"calls"`
	Notify    map[string]Recipient   `toml:"notify"`
	SMTP      SMTPConfig             `toml:"smtp"`

	Admission admission.Config `toml:"admission"`
	Diameter  diameter.Config  `toml:"diameter"`

	// Secrets is empty until the files have been read.
	Secrets Secrets

	file               config.File
	routes, testRoutes []sip.Route
	feeds              map[string]feed.Config
}

// Limits are those of the configuration.
type Limits = node.Limits

// LoadConfig reads and checks a configuration.
func LoadConfig(path string) (Config, error) {
	c := Config{Config: node.Defaults("pona"), Admission: admission.Defaults()}
	c.SIP.Listen.AddrPort = netip.AddrPortFrom(netip.IPv4Unspecified(), 5060)
	c.Callback.Window, c.Limits.Calls, c.Limits.CallsPerSource = defaultWindow, defaultCalls, defaultCallsPerSource
	c.SIP.DSCP, c.SIP.MediaDSCP, c.Routing.ProbeInterval = uint8(dscp.Signalling), uint8(dscp.Voice), defaultProbeInterval
	c.Callback.PageFor = defaultPageFor
	c.Console.Listen.AddrPort, c.Calls.Keep = defaultConsole, defaultKeep
	file, err := config.Load(path, &c)
	if c.Locate(file); err != nil {
		return c, err
	}
	c.file = file
	problems := []error{c.Check(file), c.checkSIP(), c.Routing.Check(file), c.checkRoutes(), c.checkHTTP(), c.Callback.check(file), c.Cluster.Check(file)}
	problems = append(problems, c.checkFeeds())
	problems = append(problems, c.Calls.check(file), c.Console.check(file), c.checkNotify())
	problems = append(problems, c.checkEntry())
	if key, err := c.Provider.Check(); err != nil {
		problems = append(problems, file.Errorf(config.Key{"provider", key}, "%w", err))
	}
	problems = append(problems, c.Advertise.Check(file))
	if c.Limits.Calls < 1 || c.Limits.Calls > maxCalls {
		problems = append(problems, file.Errorf(config.Key{"limits", "calls"}, "must be from 1 to %d", maxCalls))
	}
	if c.Limits.CallsPerSource < 1 {
		problems = append(problems, file.Errorf(config.Key{"limits", "calls_per_source"}, "must be at least 1"))
	}
	return c, errors.Join(problems...)
}

func (c Config) checkReload(old *Config) error {
	switch {
	case !reflect.DeepEqual(c.SIP, old.SIP):
		return c.file.Errorf(config.Key{"sip"}, "cannot change without a restart")
	case c.HTTP.Listen != old.HTTP.Listen || (c.HTTP.Certificate == "") != (old.HTTP.Certificate == ""):
		return c.file.Errorf(config.Key{"http"}, "cannot change its address, or to or from TLS, without a restart")
	case c.Console.Listen != old.Console.Listen:
		return c.file.Errorf(config.Key{"console", "listen"}, "cannot change without a restart")
	case (c.Console.Certificate == "") != (old.Console.Certificate == ""):
		return c.file.Errorf(config.Key{"console", "certificate"}, "cannot change to or from TLS without a restart")
	case !reflect.DeepEqual(c.Cluster, old.Cluster):
		return c.file.Errorf(config.Key{"cluster"}, "cannot change without a restart")
	case c.Callback.Domain != old.Callback.Domain:
		return c.file.Errorf(config.Key{"callback", "domain"}, "cannot change without a restart")
	case !c.sameEntry(old):
		return c.file.Errorf(config.Key{"admission"}, "with its public credentials, and [diameter], cannot change without a restart")
	case c.Provider != old.Provider:
		return c.file.Errorf(config.Key{"provider"}, "cannot change without a restart")
	}
	return nil
}

// alarms are what is allowed but unwise.
func (c Config) alarms() (alarms []string) {
	alarms = c.directoryAlarms()
	if c.Location.IsZero() && c.GPSD == "" {
		alarms = append(alarms, "no [location]: a caller whose relays know none is sent without one")
	}
	for _, name := range slices.Sorted(maps.Keys(c.Route)) {
		if !slices.Contains(slices.Concat(c.Routing.Default, c.Routing.Test, c.Routing.URIs()), name) && len(c.Routing.Boundaries) == 0 && !c.notifiesThrough(name) {
			alarms = append(alarms, fmt.Sprintf("[%s] is not used: name it in routing.default", config.Key{"route", name}))
		}
		if table := c.Route[name]; table.NENAIDs && c.Provider.Domain == "" {
			alarms = append(alarms, fmt.Sprintf("[%s] has nena_ids, which needs provider.domain", config.Key{"route", name}))
		} else if table.TLS == "never" && (table.SRTP == "required" || table.SRTP == "offered") {
			alarms = append(alarms, fmt.Sprintf("[%s] sends its SRTP keys without TLS", config.Key{"route", name}))
		}
	}
	if h := c.HTTP; h.AlertTokenFile != "" && h.Certificate == "" && !h.Listen.Addr().IsLoopback() {
		alarms = append(alarms, "http.alert_token_file is set without TLS: whoever sees the token can raise an alert")
	}
	return alarms
}

// CheckFiles reads every file that the configuration names, and returns all that is wrong with them.
// It is stricter than the daemon's start, where an optional file that cannot be read is only an alarm.
func (c *Config) CheckFiles() error {
	required := c.readSecrets()
	_, routing := c.openRouter(slog.New(slog.DiscardHandler))
	return errors.Join(required, c.Secrets.Err(), routing)
}
