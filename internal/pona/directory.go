package pona

import (
	"cmp"
	"context"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/ecrit/directory"
	"github.com/emsvc/emsvc/internal/ecrit/serviceurn"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/locdb"
	"github.com/emsvc/emsvc/sip"
)

const (
	// maxRadios keeps a directory well inside one message.
	maxRadios = 16
	// maxUnanswered keeps a terminal that asks and never listens from filling its queue.
	maxUnanswered     = 16
	directoryInterval = 500 * time.Millisecond
)

func (c *Config) ownServices() (own []directory.Own) {
	for _, name := range slices.Sorted(maps.Keys(c.Routing.Services)) {
		service := c.Routing.Services[name]
		urn, ok := serviceurn.Parse(name)
		if !ok {
			urn, _ = serviceurn.Parse("sos." + name)
		}
		own = append(own, directory.Own{Label: serviceurn.Label(urn), Numbers: service.Numbers, URIs: service.URIs})
	}
	return own
}

func (c *Config) directoryAlarms() []string {
	if _, leftOut := c.Advertise.Info(c.Location.Country, c.ownServices()); len(leftOut) > 0 {
		return []string{"the service table has no room for " + strings.Join(leftOut, ", ") + ": shorten their URIs in [advertise.services]"}
	}
	return nil
}

// reachable is false only if every route for real calls is known to be down.
func (p *PONA) reachable() bool {
	c, routes := p.config.Load(), p.agent.Routes()
	return len(routes) == 0 || slices.ContainsFunc(routes, func(r sip.RouteStatus) bool {
		return r.Trouble() == "" && (slices.Contains(urisOf(c.routes), r.URI) || !slices.Contains(urisOf(c.testRoutes), r.URI))
	})
}

// directory is for the country that the peer's calls would be read in.
func (p *peer) directory() *connection.Directory {
	pona, a := p.pona, p.pona.atlas.Load()
	d := &connection.Directory{Reachable: !pona.cutOff.Load()}
	country := pona.resolve(a, p.conn.Chain(), p.conn.Keys().ID(), locdb.Sighting{}).Verified.Country
	for _, port := range p.reports.ports { // which only an enrolled relay has
		if !port.Medium.Radio() || port.Moving || len(d.Radios) == maxRadios {
			continue
		}
		// A place that is only the site's last resort is not where this radio is.
		if r, found := pona.places.LocatePort(a.site(), p.reports.node, port.Name); found && !r.Hops[0].Location.IsZero() {
			if encoded, _ := r.Place.AppendBinary(nil); len(encoded) < connection.MaxText/maxRadios {
				d.Radios, country = append(d.Radios, connection.Radio{Port: port.Number, Location: r.Place}), cmp.Or(r.Place.Country, country)
			}
		}
	}
	d.Info, _ = a.config.Advertise.Info(cmp.Or(country, a.config.Location.Country), a.config.ownServices())
	return d
}

func (p *peer) answerServices(m connection.Message) {
	if p.conn.Queued() < maxUnanswered {
		p.conn.Send(connection.Message{Type: connection.Services, CallID: m.CallID, Directory: p.directory()})
	}
}

// tellDirectory tells a relay's daemon what it does not know yet.
func (p *peer) tellDirectory() {
	if r := &p.reports; r.complete {
		if d := p.directory(); !reflect.DeepEqual(d, r.directory) {
			r.directory = d
			p.conn.Send(connection.Message{Type: connection.Services, CallID: r.round, Directory: d})
		}
	}
}

// keepRelaysTold follows the configuration, the places and the routes' health.
func (p *PONA) keepRelaysTold(ctx context.Context) {
	told := p.atlas.Load()
	for tick := time.Tick(directoryInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		a, cutOff := p.atlas.Load(), !p.reachable()
		if was := p.cutOff.Swap(cutOff); a == told && was == cutOff {
			continue
		}
		told = a
		p.mu.Lock()
		peers := slices.Collect(maps.Values(p.peers))
		p.mu.Unlock()
		for _, peer := range peers {
			peer.act(func(time.Time) { peer.tellDirectory() })
		}
	}
}
