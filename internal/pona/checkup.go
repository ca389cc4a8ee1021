package pona

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/emsvc/emsvc/internal/diag/doctor"
	"github.com/emsvc/emsvc/sip"
)

// existingKeyring is readKeyring for those who must not found a site.
func (c *Config) existingKeyring() (*keyring, error) {
	if _, err := os.Stat(c.secretPath()); err != nil {
		return nil, err
	}
	return c.readKeyring()
}

// Checkup gathers what only a PONA has, for the doctor. It writes nothing, and sends only DNS queries and OPTIONS.
func (c *Config) Checkup(ctx context.Context) (doctor.Facts, error) {
	own := &doctor.PONA{Clustered: len(c.Cluster.Servers) > 0, TestRoutes: len(c.testRoutes) > 0, Files: c.readSecrets()}
	f := doctor.Facts{Config: c.Config, PONA: own, Key: doctor.KeyFile{Path: c.secretPath()}, Listeners: c.listeners()}
	_, f.Key.Err = c.existingKeyring()
	own.Advice = slices.DeleteFunc(slices.Concat(c.alarms(), c.Admission.Alarms()), func(a string) bool { return strings.HasPrefix(a, "no [location]") })
	own.Certificates = c.certificates()
	routes := slices.Concat(c.watched(), c.ruled())
	router, err := c.openRouter(slog.New(slog.DiscardHandler))
	own.Files = errors.Join(own.Files, c.Secrets.Err(), err)
	here, _ := (&atlas{config: c, router: router}).routes(generalService, c.Location)
	own.Routes, err = c.sound(ctx, append(routes, here...))
	return f, err
}

// ruled returns the routes of civic rules and site services.
func (c *Config) ruled() (routes []sip.Route) {
	for _, entry := range c.Routing.URIs() {
		route, _ := c.route(entry) // checked
		routes = append(routes, route)
	}
	return routes
}

func (c *Config) listeners() (all []doctor.Listener) {
	add := func(key, network string, address netip.AddrPort, vital bool) {
		if address.IsValid() {
			all = append(all, doctor.Listener{Key: key, Network: network, Address: address.String(), Vital: vital})
		}
	}
	add("sip.listen", "udp", c.SIP.Listen.AddrPort, true)
	add("sip.listen", "tcp", c.SIP.Listen.AddrPort, true)
	add("sip.listen_tls", "tcp", c.SIP.ListenTLS.AddrPort, true)
	add("http.listen", "tcp", c.HTTP.Listen.AddrPort, false)
	add("admission.listen", "tcp", c.Admission.Listen, false)
	add("console.listen", "tcp", c.Console.Listen.AddrPort, false)
	return all
}

func (c *Config) certificates() (all []doctor.Certificate) {
	add := func(table string, pair *tls.Certificate) {
		if pair != nil && pair.Leaf != nil {
			all = append(all, doctor.Certificate{Key: table + ".certificate", NotBefore: pair.Leaf.NotBefore, NotAfter: pair.Leaf.NotAfter})
		}
	}
	addFirst := func(table string, t *tls.Config) {
		if t != nil && len(t.Certificates) > 0 {
			add(table, &t.Certificates[0])
		}
	}
	addFirst("sip", c.Secrets.SIP)
	addFirst("diameter", c.Secrets.Diameter)
	add("http", c.Secrets.HTTPCertificate)
	add("console", c.Secrets.ConsoleCertificate)
	add("admission", c.Secrets.AdmissionCertificate)
	return all
}

// sound asks from a port of its own, so that it may run beside the daemon.
func (c *Config) sound(ctx context.Context, routes []sip.Route) ([]doctor.Route, error) {
	var distinct []sip.Route
	for _, route := range routes {
		if len(distinct) < 2*maxRoutes && !slices.Contains(urisOf(distinct), route.String()) {
			distinct = append(distinct, route)
		}
	}
	settings := c.agent()
	settings.Listen, settings.ListenTLS, settings.Advertise = netip.AddrPortFrom(settings.Listen.Addr(), 0), netip.AddrPort{}, netip.AddrPort{}
	agent, err := sip.Listen(settings)
	if err != nil { // an address that the machine lacks, which is a finding of its own
		settings.Listen = netip.AddrPortFrom(netip.IPv4Unspecified(), 0)
		if agent, err = sip.Listen(settings); err != nil {
			return nil, err
		}
	}
	results := make([]doctor.Route, len(distinct))
	var all sync.WaitGroup
	for i, route := range distinct {
		all.Go(func() {
			s := agent.Sound(ctx, route)
			results[i] = doctor.Route{URI: route.String(), Via: s.Via, Status: s.Status, Connected: s.Connected, Unencrypted: s.Unencrypted, Problem: s.Problem}
		})
	}
	all.Wait()
	return results, errors.Join(ctx.Err(), agent.Shutdown(ctx))
}
