package pona

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/ecrit/boundary"
	"github.com/emsvc/emsvc/internal/pona/console"
	"github.com/emsvc/emsvc/locdb"
)

// consoleSite is the PONA as a [console.Site].
type consoleSite struct{ *PONA }

func (s consoleSite) Settings() console.Settings { return s.config.Load().Console.Settings }

func (s consoleSite) Boundaries() []*boundary.Boundary { return s.atlas.Load().router.Boundaries() }

func (s consoleSite) Condition() console.Condition {
	status, config := s.Status(), s.config.Load()
	c := console.Condition{Node: s.self, Place: console.PlaceOf(config.Location), Draining: status.Draining}
	for _, port := range status.Ports {
		if port.Up {
			c.PortsUp = append(c.PortsUp, port.Name)
		} else {
			c.PortsDown = append(c.PortsDown, port.Name)
		}
	}
	var told []string // the alarms that the console puts in its own words
	c.Unreachable, told = s.unreachable()
	for _, route := range status.Routes {
		if !slices.Contains(status.testRoutes, route.URI) {
			isDefault := slices.Contains(urisOf(config.routes), route.URI)
			c.Routes = append(c.Routes, console.Route{URI: route.URI, Reached: route.Via != "", Problem: route.Trouble(), Default: isDefault})
			told = append(told, "route "+route.URI+" "+route.Trouble())
		}
	}
	if conflicts := s.survey.conflicts.Load(); conflicts != nil {
		told = append(told, *conflicts...)
	}
	c.Alarms = slices.DeleteFunc(slices.Clone(status.Alarms), func(alarm string) bool { return slices.Contains(told, alarm) })
	return c
}

func (s consoleSite) unreachable() (since map[chain.MAC]time.Time, alarms []string) {
	var roll Status
	s.roll.describe(&roll)
	since = map[chain.MAC]time.Time{}
	for _, relay := range roll.Unreachable {
		since[relay.Node] = relay.Since
	}
	return since, roll.Alarms
}

func (s consoleSite) Nodes() (nodes []console.Node) {
	a := s.atlas.Load()
	unreachable, _ := s.unreachable()
	for address, findings := range a.auditor(s.places, s.self).Nodes() {
		known := s.places.Node(address)
		kind := "relay"
		if slices.ContainsFunc(known.Ports, func(p locdb.Port) bool { return p.Medium.Radio() }) {
			kind = "access-point"
		}
		where, _ := s.places.LocatePort(a.site(), address, "")
		n := console.Node{Node: address, Kind: kind, Place: console.PlaceOf(where.Place), Since: unreachable[address], Findings: findings}
		if n.Health = s.healthOf(known, !n.Since.IsZero()); address == s.self || known.PONA {
			n.Kind = "pona"
		}
		if len(known.Path) > 0 {
			n.Parent, n.ParentPort = known.Path[len(known.Path)-1].Node, where.Hops[1].PortName
		}
		nodes = append(nodes, n)
	}
	return nodes
}

func (s consoleSite) healthOf(n locdb.Node, failsTest bool) console.Health {
	switch relay := s.relays.get(n.Address); {
	case n.Address == s.self:
		return console.Healthy
	case n.PONA || s.isWithAnother(n.Address):
		return console.Elsewhere
	case failsTest:
		return console.Unreachable
	case s.roll.isExcused(n.Address, false):
		return console.Retired
	case relay.connection == 0:
		return console.Untested
	case !relay.verified:
		return console.Unverified
	}
	return console.Healthy
}

func (s consoleSite) Ports(node chain.MAC) (ports []console.Port) {
	a := s.atlas.Load()
	for _, port := range s.places.Node(node).Ports {
		where, _ := s.places.LocatePort(a.site(), node, port.Name)
		ports = append(ports, console.Port{
			Name: port.Name, Medium: port.Medium.String(), Place: console.PlaceOf(where.Place), Routes: a.uris(generalService, where.Routable()),
		})
	}
	return ports
}

func (s consoleSite) Audit(each func(locdb.Finding)) {
	for finding := range s.atlas.Load().auditor(s.places, s.self).All() {
		each(finding)
	}
}

func (s consoleSite) Alerts() (all []capxml.Alert) {
	for _, published := range *s.alerts.published.Load() {
		read, _ := capxml.Read(published.Document) // it was read before it was published
		all = append(all, read...)
	}
	return all
}
