package offline

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"sync"

	"github.com/emsvc/emsvc/internal/diag/doctor"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/keystore"
	"github.com/emsvc/emsvc/internal/pona/locator"
	"github.com/emsvc/emsvc/sip"
)

// DoctorFacts gathers the facts that only a PONA has. It writes nothing, and sends only DNS queries and SIP OPTIONS requests.
func DoctorFacts(ctx context.Context, c *conf.Config) (facts doctor.Facts, err error) {
	router, filesErr := c.CheckFiles(slog.New(slog.DiscardHandler))
	snapshot := &locator.Snapshot{Settings: &c.Settings().Locator, Router: router}
	// The doctor has a check of its own for the location.
	advice := slices.DeleteFunc(slices.Concat(c.Alarms(), c.Admission.Alarms()), func(alarm string) bool { return alarm == conf.NoLocationAlarm })
	own := &doctor.PONA{
		Clustered:    len(c.Cluster.Servers) > 0,
		TestRoutes:   len(snapshot.Settings.TestRoutes) > 0,
		Files:        filesErr,
		Advice:       advice,
		Certificates: certificates(&c.Secrets),
	}
	keys := keystore.FilesOf(c.Config)
	facts = doctor.Facts{Config: c.Config, PONA: own, Key: doctor.KeyFile{Path: keys.SecretPath()}, Listeners: listeners(c)}
	_, facts.Key.Err = keys.HopKeys()
	own.Routes, err = probe(ctx, c, routesToProbe(c, snapshot))
	return facts, err
}

// routesToProbe returns the configured routes, those of civic rules and site services, and those of the PONA's own location.
func routesToProbe(c *conf.Config, s *locator.Snapshot) (distinct []sip.Route) {
	routes := s.Settings.ConfiguredRoutes()
	for _, entry := range c.Routing.URIs() {
		route, _ := s.Settings.Route(entry) // Loading the configuration has checked it.
		routes = append(routes, route)
	}
	here, _ := s.Routes(locator.GeneralService, c.Location)
	for _, route := range append(routes, here...) {
		if len(distinct) < locator.MaxMonitoredRoutes && !slices.Contains(locator.URIs(distinct), route.String()) {
			distinct = append(distinct, route)
		}
	}
	return distinct
}

func listeners(c *conf.Config) (all []doctor.Listener) {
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

func certificates(secrets *conf.Secrets) (all []doctor.Certificate) {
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
	addFirst("sip", secrets.SIP)
	addFirst("diameter", secrets.Diameter)
	add("http", secrets.HTTPCertificate)
	add("console", secrets.ConsoleCertificate)
	add("admission", secrets.AdmissionCertificate)
	return all
}

// agentBesideDaemon returns the configuration of a SIP agent with a port of its own, which can run while the daemon does.
func agentBesideDaemon(c *conf.Config) sip.Config {
	agent := c.AgentConfig()
	agent.Listen = netip.AddrPortFrom(agent.Listen.Addr(), 0)
	agent.ListenTLS, agent.Advertise = netip.AddrPort{}, netip.AddrPort{}
	return agent
}

// probe sends an OPTIONS request to every route at once.
func probe(ctx context.Context, c *conf.Config, routes []sip.Route) ([]doctor.Route, error) {
	settings := agentBesideDaemon(c)
	agent, err := sip.Listen(settings)
	if err != nil { // The machine may lack the address, which is a finding of its own.
		settings.Listen = netip.AddrPortFrom(netip.IPv4Unspecified(), 0)
		agent, err = sip.Listen(settings)
	}
	if err != nil {
		return nil, err
	}
	results := make([]doctor.Route, len(routes))
	var probes sync.WaitGroup
	for i, route := range routes {
		probes.Go(func() {
			s := agent.Sound(ctx, route)
			results[i] = doctor.Route{URI: route.String(), Via: s.Via, Status: s.Status, Connected: s.Connected, Unencrypted: s.Unencrypted, Problem: s.Problem}
		})
	}
	probes.Wait()
	return results, errors.Join(ctx.Err(), agent.Shutdown(ctx))
}
