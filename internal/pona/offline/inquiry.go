package offline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/locator"
	"github.com/emsvc/emsvc/internal/pona/relays"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/locdb"
)

// lostTimeout is how long a command waits for one LoST answer.
const lostTimeout = 3 * time.Second

// Inquiry answers an operator's questions about locations and routes.
type Inquiry struct {
	locator.Snapshot
	config *conf.Config
}

// Inquire reads what the questions need.
func Inquire(c *conf.Config, log *slog.Logger) (*Inquiry, error) {
	nodes, err := control.Request[[]locdb.Node](c.StateDir, relays.ListRequest)
	if errors.Is(err, control.ErrNotRunning) {
		err = withNodes(c, func(db *locdb.DB) { nodes = db.Nodes() })
	}
	if err != nil {
		return nil, err
	}
	q := &Inquiry{Snapshot: locator.Snapshot{Settings: &c.Settings().Locator, Nodes: locdb.FromNodes(nodes)}, config: c}
	q.Router, err = c.OpenRouter(log)
	if err != nil {
		return nil, err
	}
	q.Places, err = q.Settings.OpenPlaces()
	return q, err
}

// Close ends the inquiry.
func (q *Inquiry) Close() error { return q.Places.Close() }

// Routing is where a call would go, and why.
type Routing struct {
	URIs    []string `json:"uris"`
	Service string   `json:"service"`
	Name    string   `json:"name,omitempty"`
	// Default is set if nothing better than the default routes is known.
	Default bool     `json:"default"`
	Why     []string `json:"why"`
}

func (q *Inquiry) askLoST(ctx context.Context, service string, place location.Location) error {
	ctx, cancel := context.WithTimeout(ctx, lostTimeout)
	defer cancel()
	return q.Router.Fetch(ctx, service, place)
}

// Route returns where a call from a location would go. dialled is a number or a service.
func (q *Inquiry) Route(ctx context.Context, dialled string, place location.Location) Routing {
	place = cmp.Or(place, q.config.Location)
	service, known := q.Service(dialled, cmp.Or(place.Country, q.config.Location.Country))
	lostErr := q.askLoST(ctx, service, place)
	routes, d := q.Routes(service, place)
	r := Routing{URIs: locator.URIs(routes), Service: service, Name: d.Name, Default: len(d.URIs) == 0, Why: d.Why}
	if !known {
		r.Why = append([]string{fmt.Sprintf("%q is not a known number or service, so it is treated as sos", dialled)}, r.Why...)
	}
	if lostErr != nil {
		r.Why = append(r.Why, "LoST could not be asked: "+lostErr.Error())
	}
	r.Why = append(r.Why, "the default route comes last")
	return r
}

// Audit checks every node and every location.
func (q *Inquiry) Audit(ctx context.Context, log *slog.Logger) iter.Seq[locdb.Finding] {
	if q.Settings.UsesLoST {
		q.askLoSTAboutAll(ctx, log)
	}
	auditor := q.Auditor(node.RememberedAddress(q.config.Config))
	if served := auditor.Served; served != nil {
		// LoST has been asked, so a location that is still pending has no PSAP.
		auditor.Served = func(place location.Location) (isServed, pending bool) {
			isServed, _ = served(place)
			return isServed, false
		}
	}
	return auditor.All()
}

// askLoSTAboutAll fetches the mapping of every location. It gives up after a few failures in a row.
func (q *Inquiry) askLoSTAboutAll(ctx context.Context, log *slog.Logger) {
	const maxFailures = 3
	failures := 0
	for place := range q.AllLocations() {
		if ctx.Err() != nil {
			return
		}
		err := q.askLoST(ctx, locator.GeneralService, place)
		if err == nil {
			failures = 0
			continue
		}
		failures++
		if failures == maxFailures {
			log.Warn("LoST does not answer, so only the mappings on disk are checked", "error", err)
			return
		}
	}
}

// AlertPlaces returns what each known port tests an alert's area against. It lacks the relays' geocodes, which they do not report.
func (q *Inquiry) AlertPlaces() (places []bulletin.Place) {
	own := node.RememberedAddress(q.config.Config)
	for _, n := range q.Nodes.Nodes() {
		for _, port := range n.Ports {
			var place bulletin.Place
			if where, found := q.LocatePort(n.Address, port.Name); found && !port.Moving {
				place.Add(port.Location.Position)
				place.Add(where.Hops[0].Location.Position)
			}
			if n.Address == own {
				place.Geocodes = q.config.GeocodesOf(port.Name)
			}
			places = append(places, place)
		}
	}
	if places == nil { // The PONA has never run.
		places = []bulletin.Place{{Geocodes: q.config.Geocodes}}
		places[0].Add(q.config.Location.Position)
	}
	return places
}
