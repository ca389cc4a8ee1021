package pona

import (
	"context"
	"iter"
	"log/slog"
	"net/netip"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/ecrit/psaproute"
	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/locdb"
	"github.com/emsvc/emsvc/sip"
)

const generalService = "urn:service:sos"

// atlas is where places are, and who serves them. It never changes; a new one replaces it.
type atlas struct {
	config *Config
	places *locdb.Places
	router *psaproute.Router
}

func (c *Config) openPlaces() (*locdb.Places, error) {
	return locdb.OpenPlaces(filepath.Join(c.StateDir, placedb.FileName))
}

func (c *Config) openRouter(log *slog.Logger) (*psaproute.Router, error) {
	named := map[string]string{}
	for name, table := range c.Route {
		named[name] = table.URI.String()
	}
	return psaproute.Open(c.Routing.Config, psaproute.Options{StateDir: c.StateDir, DNS: c.agent().DNS, Log: log, Routes: named})
}

func (a *atlas) site() locdb.Site {
	return locdb.Site{Places: a.places, Default: a.config.Location, Spans: a.config.Span, SamePSAP: func(one, other location.Location) bool {
		return slices.Equal(a.router.Route(time.Now(), generalService, one).URIs, a.router.Route(time.Now(), generalService, other).URIs)
	}}
}

// routes returns those of a place, and after them the default ones.
func (a *atlas) routes(service string, place location.Location) (routes []sip.Route, d psaproute.Decision) {
	d = a.router.Route(time.Now(), service, place)
	for _, entry := range slices.Concat(d.URIs, a.config.Routing.Default) {
		route, err := a.config.route(entry)
		if err != nil {
			d.Why = append(d.Why, "left out: "+err.Error())
		} else if !slices.ContainsFunc(routes, func(r sip.Route) bool { return r.String() == route.String() && r.Username == route.Username }) {
			routes = append(routes, route)
		}
	}
	return routes, d
}

// awaitRoutes gives LoST a moment (RFC 6881 ED-32) if it has never been asked about the place.
func (a *atlas) awaitRoutes(ctx context.Context, service string, place location.Location) []sip.Route {
	const moment = 250 * time.Millisecond
	routes, d := a.routes(service, place)
	if d.Pending {
		ctx, cancel := context.WithTimeout(ctx, moment)
		defer cancel()
		if a.router.Fetch(ctx, service, place) == nil {
			routes, _ = a.routes(service, place)
		}
	}
	return routes
}

func (a *atlas) uris(service string, place location.Location) []string {
	routes, _ := a.routes(service, place)
	return urisOf(routes)
}

func urisOf(routes []sip.Route) (uris []string) {
	for _, route := range routes {
		uris = append(uris, route.String())
	}
	return uris
}

func (a *atlas) auditor(db *locdb.DB, pona chain.MAC) locdb.Auditor {
	auditor := locdb.Auditor{Site: a.site(), DB: db, PONA: pona, Now: time.Now(), Invalid: a.router.Invalid}
	if a.router.Configured() {
		auditor.Served = func(place location.Location) (served, pending bool) {
			d := a.router.Route(time.Now(), generalService, place)
			return len(d.URIs) > 0, d.Pending
		}
	}
	return auditor
}

// nodePlaces yields where the PONA and the ports of its relays are.
func (a *atlas) nodePlaces(db *locdb.DB) iter.Seq[location.Location] {
	return func(yield func(location.Location) bool) {
		if !yield(a.config.Location) {
			return
		}
		for _, n := range db.Nodes() {
			for _, port := range n.Ports {
				if r, found := db.LocatePort(a.site(), n.Address, port.Name); found && !yield(r.Place) {
					return
				}
			}
		}
	}
}

func (a *atlas) allPlaces(db *locdb.DB) iter.Seq[location.Location] {
	return func(yield func(location.Location) bool) {
		for place := range a.nodePlaces(db) {
			if !yield(place) {
				return
			}
		}
		for place := range a.places.Locations() {
			if !yield(place) {
				return
			}
		}
	}
}

// survey is the PONA's part in keeping the atlas current.
type survey struct {
	// changed and relayNews wake keepSurveyed.
	changed, relayNews chan struct{}
	conflicts          atomic.Pointer[[]string]
	watched            []string
	config             *Config // that they were watched under
}

func wake(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// ReloadPlaces takes up what `pona locations` has written.
func (p *PONA) ReloadPlaces() error {
	p.reloading.Lock()
	defer p.reloading.Unlock()
	next := *p.atlas.Load()
	var err error
	if next.places, err = next.config.openPlaces(); err == nil {
		p.setAtlas(&next)
	}
	return err
}

// setAtlas needs the lock for reloading.
func (p *PONA) setAtlas(next *atlas) {
	const lastLookUp = time.Minute // of those that began before
	if old := p.atlas.Swap(next); old != nil && old.places != next.places && old.places != nil {
		time.AfterFunc(lastLookUp, func() { _ = old.places.Close() }) // it was only read
	}
	wake(p.survey.changed)
}

// keepSurveyed has mappings fetched and routes watched for every known place, and tells those whom a change concerns.
func (p *PONA) keepSurveyed(ctx context.Context) {
	// Relays report in crowds. However many there are, their news takes a small share of a processor.
	const gather, restRatio = time.Second, 20
	var running *psaproute.Router
	stop := func() {}
	defer func() { stop() }()
	for {
		known, again := false, time.Hour // for relays that have fallen silent
		if p.config.Load().usesLoST() {
			again = time.Minute // for what it has said meanwhile
		}
		select {
		case <-ctx.Done():
			return
		case <-p.survey.changed:
		case <-p.survey.relayNews:
		case <-time.After(again):
			known = true
		}
		a, began := p.atlas.Load(), time.Now()
		if a.router != running {
			stop()
			fetching, cancel := context.WithCancel(ctx)
			running, stop = a.router, cancel
			task.Go(ctx, func() { a.router.Run(fetching) })
		}
		if !known {
			a.router.Know(a.allPlaces(p.places))
		}
		p.watchRoutes(a)
		p.agent.Moved("")
		p.recheckRelays(a)
		p.node.ServeAlertsUnder(p.urlOf(netip.IPv4Unspecified(), "/alerts/"))
		select {
		case <-ctx.Done():
		case <-p.survey.changed:
			wake(p.survey.changed)
		case <-time.After(max(gather, restRatio*time.Since(began))):
		}
	}
}

// watchRoutes keeps ready those that the site's own ports lead to.
func (p *PONA) watchRoutes(a *atlas) {
	routes := a.config.watched()
	uris := urisOf(routes)
	for place := range a.nodePlaces(p.places) {
		if len(routes) >= 2*maxRoutes {
			break
		}
		found, _ := a.routes(generalService, place)
		if uri := found[0].String(); !slices.Contains(uris, uri) {
			routes, uris = append(routes, found[0]), append(uris, uri)
		}
	}
	if a.config != p.survey.config || !slices.Equal(uris, p.survey.watched) {
		p.survey.watched, p.survey.config = uris, a.config
		p.agent.Watch(routes, a.config.Routing.ProbeInterval)
	}
}

// openAtlas reads the location database. If that cannot be read, it raises an alarm and keeps the previous one.
func (p *PONA) openAtlas(c *Config, router *psaproute.Router, previous *locdb.Places) *atlas {
	places, err := c.openPlaces()
	if err != nil {
		p.health.raise(diskFailed, "the location database cannot be read: "+err.Error())
		places = previous
	}
	return &atlas{config: c, places: places, router: router}
}
