package pona

import (
	"context"
	"crypto/tls"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/daemon/metrics"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/ecrit/boundary"
	"github.com/emsvc/emsvc/internal/pona/calllog"
	"github.com/emsvc/emsvc/internal/pona/console"
	"github.com/emsvc/emsvc/internal/pona/locator"
	"github.com/emsvc/emsvc/internal/pona/relays"
	"github.com/emsvc/emsvc/locdb"
)

// consoleTasks returns the task of the operator's listener, if there is one.
// A port that is taken is an alarm only if the configuration has a [console] table.
func (p *PONA) consoleTasks() []task.Task {
	c, listener := p.config.Load(), &p.consoleListener
	if !c.Console.Listen.IsValid() {
		return nil
	}
	listener.Address, listener.Listen, listener.Log, listener.HTTP2 = c.Console.Listen.AddrPort, p.platform.Listen, p.log, true
	if c.Console.Certificate != "" {
		listener.Certificate = func() *tls.Certificate { return p.config.Load().Secrets.ConsoleCertificate }
	}
	return []task.Task{{Name: "console", CallsReady: true, Run: func(ctx context.Context) error {
		err := listener.Run(ctx, p.consoleRoutes(c.StateDir))
		if err != nil && c.File.Has("console") {
			return fmt.Errorf("the console and its metrics are not served: %w; check console.listen", err)
		} else if err != nil {
			p.log.Info("the console is not served: set console.listen", "error", err)
		}
		return nil
	}}}
}

// consoleRoutes leaves /metrics and /healthz open to anybody, under any host name.
func (p *PONA) consoleRoutes(stateDir string) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", console.New(consoleSite{p}, stateDir, p.log))
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", metrics.ContentType)
		_, _ = w.Write(p.metrics().Bytes()) // It fails only if the client has gone.
	})
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		if err := p.Status().Health(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	return mux
}

// consoleSite is the [console.Site]. It only translates what the components say into the console's types.
type consoleSite struct{ pona *PONA }

func (s consoleSite) snapshot() *locator.Snapshot { return s.pona.locator.Snapshot() }

func (s consoleSite) Settings() console.Settings       { return s.pona.config.Load().Console.Settings }
func (s consoleSite) Boundaries() []*boundary.Boundary { return s.snapshot().Router.Boundaries() }
func (s consoleSite) Alerts() []capxml.Alert           { return s.pona.alerts.Published() }
func (s consoleSite) Calls() *calllog.Log              { return s.pona.Calls() }
func (s consoleSite) ReloadPlaces() error              { return s.pona.ReloadPlaces() }

func (s consoleSite) Condition() console.Condition {
	status, settings := s.pona.Status(), s.snapshot().Settings
	c := console.Condition{Node: status.Node, Place: console.PlaceOf(settings.Location), Draining: status.Draining, Unreachable: unreachableSince(status.Unreachable)}
	for _, port := range status.Ports {
		if port.Up {
			c.PortsUp = append(c.PortsUp, port.Name)
		} else {
			c.PortsDown = append(c.PortsDown, port.Name)
		}
	}
	// The console shows these alarms in words of its own.
	shown := slices.Concat(relays.Report{Unreachable: status.Unreachable}.Alarms(), s.pona.relays.Conflicts())
	for _, route := range status.Routes {
		if !slices.Contains(status.testOnlyRoutes, route.URI) {
			c.Routes = append(c.Routes, console.Route{URI: route.URI, Reached: route.Via != "", Problem: route.Trouble(), Default: settings.IsDefault(route.URI)})
			shown = append(shown, routeAlarm(route))
		}
	}
	c.Alarms = slices.DeleteFunc(status.Alarms, func(alarm string) bool { return slices.Contains(shown, alarm) })
	return c
}

func unreachableSince(unreachable []relays.Unreachable) map[chain.MAC]time.Time {
	since := map[chain.MAC]time.Time{}
	for _, relay := range unreachable {
		since[relay.Node] = relay.Since
	}
	return since
}

var consoleHealth = map[relays.Condition]console.Health{
	relays.Healthy:    console.Healthy,
	relays.Elsewhere:  console.Elsewhere,
	relays.Failing:    console.Unreachable,
	relays.Retired:    console.Retired,
	relays.Untested:   console.Untested,
	relays.Unverified: console.Unverified,
}

func (s consoleSite) Nodes() (nodes []console.Node) {
	snapshot, self := s.snapshot(), s.pona.node.Address()
	unreachable := unreachableSince(s.pona.relays.Report().Unreachable)
	for address, findings := range snapshot.Auditor(self).Nodes() {
		known := snapshot.Nodes.Node(address)
		where, _ := snapshot.LocatePort(address, "")
		n := console.Node{Node: address, Kind: "relay", Place: console.PlaceOf(where.Place), Since: unreachable[address], Findings: findings}
		n.Health = consoleHealth[s.pona.relays.ConditionOf(known, !n.Since.IsZero())]
		if address == self || known.PONA {
			n.Kind = "pona"
		} else if slices.ContainsFunc(known.Ports, func(port locdb.Port) bool { return port.Medium.Radio() }) {
			n.Kind = "access-point"
		}
		if len(known.Path) > 0 {
			n.Parent, n.ParentPort = known.Path[len(known.Path)-1].Node, where.Hops[1].PortName
		}
		nodes = append(nodes, n)
	}
	return nodes
}

func (s consoleSite) Ports(node chain.MAC) (ports []console.Port) {
	snapshot := s.snapshot()
	for _, port := range snapshot.Nodes.Node(node).Ports {
		where, _ := snapshot.LocatePort(node, port.Name)
		routes := snapshot.RouteURIs(locator.GeneralService, where.Routable())
		ports = append(ports, console.Port{Name: port.Name, Medium: port.Medium.String(), Place: console.PlaceOf(where.Place), Routes: routes})
	}
	return ports
}

func (s consoleSite) Audit(each func(locdb.Finding)) {
	for finding := range s.snapshot().Auditor(s.pona.node.Address()).All() {
		each(finding)
	}
}
