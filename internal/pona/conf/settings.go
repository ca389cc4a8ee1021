package conf

import (
	"cmp"
	"log/slog"
	"maps"
	"net/netip"
	"slices"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/alerting/origin"
	"github.com/emsvc/emsvc/internal/ecrit/directory"
	"github.com/emsvc/emsvc/internal/ecrit/psaproute"
	"github.com/emsvc/emsvc/internal/ecrit/serviceurn"
	"github.com/emsvc/emsvc/internal/pona/access"
	"github.com/emsvc/emsvc/internal/pona/call"
	"github.com/emsvc/emsvc/internal/pona/lis"
	"github.com/emsvc/emsvc/internal/pona/locator"
	"github.com/emsvc/emsvc/internal/pona/relays"
	"github.com/emsvc/emsvc/internal/sys/dscp"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/sip"
)

// Settings is the configuration in the form that each component takes.
type Settings struct {
	Call    call.Settings
	Locator locator.Settings
	Relays  relays.Settings
	LIS     lis.Settings
	Alerts  origin.Settings
	Access  access.Settings
}

// Settings returns those of the components. They have passwords and certificates only after [Config.ReadSecrets].
func (c *Config) Settings() *Settings {
	site := bulletin.Place{Geocodes: c.Geocodes}
	site.Add(location.Position{Latitude: c.Location.Latitude, Longitude: c.Location.Longitude, Radius: origin.SiteRadius})
	return &Settings{
		Call: call.Settings{
			Limits:          call.Limits{Calls: int(c.Limits.Calls), CallsPerSource: int(c.Limits.CallsPerSource)},
			CallbackWindow:  c.Callback.Window,
			PageFor:         c.Callback.PageFor,
			CallbackNumbers: c.Callback.Numbers,
			Trunks:          prefixes(c.Callback.Trunks),
			TestRoutes:      c.testRoutes,
			NamedRoutes:     c.namedRoutes(),
			MediaAddress:    c.SIP.Listen.Addr(),
			MediaDSCP:       dscp.Code(c.SIP.MediaDSCP),
		},
		Locator: locator.Settings{
			StateDir:      c.StateDir,
			Location:      c.Location,
			Spans:         c.Span,
			Route:         c.route,
			DefaultRoutes: c.defaultRoutes,
			TestRoutes:    c.testRoutes,
			ProbeInterval: c.Routing.ProbeInterval,
			UsesLoST:      len(c.Routing.LoST) > 0 || c.Routing.LoSTDomain != "",
		},
		Relays: relays.Settings{TestInterval: c.TestInterval, Advertise: c.Advertise, OwnServices: c.ownServices()},
		LIS:    lis.Settings{URL: c.HTTP.URL, TLS: c.HTTP.Certificate != "", Trusted: prefixes(c.HTTP.Trusted), Provider: c.Provider},
		Alerts: origin.Settings{Site: site, Feeds: c.Secrets.feeds, Token: c.Secrets.alertToken},
		Access: access.Settings{
			StateDir:             c.StateDir,
			Admission:            c.Admission,
			Diameter:             c.Diameter,
			CallbackWindow:       c.Callback.Window,
			AdmissionCertificate: c.Secrets.AdmissionCertificate,
			DiameterTLS:          c.Secrets.Diameter,
		},
	}
}

// AgentConfig returns the configuration of the SIP user agent, without its handlers.
func (c *Config) AgentConfig() sip.Config {
	const dnsPort = 53
	agent := sip.Config{
		Listen:         c.SIP.Listen.AddrPort,
		ListenTLS:      c.SIP.ListenTLS.AddrPort,
		TLS:            c.Secrets.SIP,
		DSCP:           c.SIP.DSCP,
		Provider:       c.Provider,
		CallbackDomain: c.Callback.Domain,
	}
	if c.SIP.Advertise != nil {
		agent.Advertise = c.SIP.Advertise.AddrPort
	}
	for _, server := range c.SIP.DNS {
		agent.DNS = append(agent.DNS, netip.AddrPortFrom(server.Addr(), cmp.Or(server.Port(), dnsPort)))
	}
	return agent
}

// OpenRouter reads the boundary files and LoST's cached mappings. As with [psaproute.Open], the router is usable even after an error.
func (c *Config) OpenRouter(log *slog.Logger) (*psaproute.Router, error) {
	uris := map[string]string{}
	for name, table := range c.Route {
		uris[name] = table.URI.String()
	}
	return psaproute.Open(c.Routing.Config, psaproute.Options{StateDir: c.StateDir, DNS: c.AgentConfig().DNS, Log: log, Routes: uris})
}

// ownServices returns the site's own services, such as its security desk.
func (c *Config) ownServices() (own []directory.Own) {
	for _, name := range slices.Sorted(maps.Keys(c.Routing.Services)) {
		service := c.Routing.Services[name]
		urn, isFullName := serviceurn.Parse(name)
		if !isFullName {
			urn, _ = serviceurn.Parse("sos." + name)
		}
		own = append(own, directory.Own{Label: serviceurn.Label(urn), Numbers: service.Numbers, URIs: service.URIs})
	}
	return own
}
