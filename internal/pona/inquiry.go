package pona

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/ecrit/dialplan"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/locdb"
)

// The requests that commands make of a running PONA about its nodes.
const (
	AskNodes    = "nodes"
	AcceptNodes = "accept-nodes"
	RetireRelay = "retire-relay"
)

// lostPatience is how long a command waits for one LoST answer.
const lostPatience = 3 * time.Second

// Nodes answers [AskNodes].
func (p *PONA) Nodes() []locdb.Node { return p.places.Nodes() }

// AcceptNodes answers [AcceptNodes].
func (p *PONA) AcceptNodes() error {
	p.places.Accept()
	wake(p.survey.relayNews)
	return nil
}

// RetireRelay answers [RetireRelay].
func (p *PONA) RetireRelay(relay chain.MAC) (done struct{}, err error) {
	if err = p.places.Retire(time.Now(), relay); err == nil && !p.roll.excuse(relay) && len(p.places.Node(relay).Ports) > 0 {
		err = fmt.Errorf("%s does not fail its test connection: take it away first", relay)
	}
	wake(p.survey.relayNews)
	return done, err
}

func (c *Config) nodesPath() string { return filepath.Join(c.StateDir, "locations.db") }

// withNodes opens the nodes of a PONA that is not running, if it has ever run.
func (c *Config) withNodes(use func(*locdb.DB)) error {
	if _, err := os.Stat(c.nodesPath()); errors.Is(err, os.ErrNotExist) {
		return nil
	}
	db, err := locdb.Open(c.nodesPath())
	if err != nil {
		return err
	}
	use(db)
	return db.Close()
}

// AcceptNodes takes every relay to be where it hangs now.
func (c *Config) AcceptNodes() error {
	if err := control.Tell(c.StateDir, AcceptNodes); !errors.Is(err, control.ErrNotRunning) {
		return err
	}
	return c.withNodes(func(db *locdb.DB) { db.Accept() })
}

// RetireRelay ends the alarm for a relay that is gone for good, and forgets it if it has long been silent.
func (c *Config) RetireRelay(relay chain.MAC) error {
	_, err := control.Query[struct{}](c.StateDir, RetireRelay, relay)
	if !errors.Is(err, control.ErrNotRunning) {
		return err
	}
	failure := c.withNodes(func(db *locdb.DB) {
		if err = db.Retire(time.Now(), relay); err == nil && len(db.Node(relay).Ports) > 0 {
			err = fmt.Errorf("%s has not been silent for a day: retire it while the PONA runs", relay)
		}
	})
	return cmp.Or(failure, err)
}

// Inquiry answers an operator's questions as a call would find, whether or not the PONA is running.
type Inquiry struct {
	atlas
	nodes *locdb.DB
}

// Inquire reads what the questions need.
func (c *Config) Inquire(log *slog.Logger) (_ *Inquiry, err error) {
	q := &Inquiry{atlas: atlas{config: c}}
	nodes, err := control.Request[[]locdb.Node](c.StateDir, AskNodes)
	if errors.Is(err, control.ErrNotRunning) {
		err = c.withNodes(func(db *locdb.DB) { nodes = db.Nodes() })
	}
	if q.nodes = locdb.FromNodes(nodes); err != nil {
		return nil, err
	}
	if q.router, err = c.openRouter(log); err != nil {
		return nil, err
	}
	q.places, err = c.openPlaces()
	return q, err
}

// Close ends the inquiry.
func (q *Inquiry) Close() error { return q.places.Close() }

// LocatePort tells where a caller on a port would be placed.
func (q *Inquiry) LocatePort(node chain.MAC, port string) (locdb.Resolution, bool) {
	return q.nodes.LocatePort(q.site(), node, port)
}

// LocateSighting tells where what a terminal sees, or the terminal, is.
func (q *Inquiry) LocateSighting(seen locdb.Sighting, terminal chain.MAC) (locdb.Resolution, bool) {
	return q.nodes.LocateSighting(q.site(), seen, terminal)
}

// Routing is where a call would go, and why.
type Routing struct {
	URIs    []string `json:"uris"`
	Service string   `json:"service"`
	Name    string   `json:"name,omitempty"`
	Default bool     `json:"default"` // nothing better is known
	Why     []string `json:"why"`
}

func (q *Inquiry) fetch(ctx context.Context, service string, place location.Location) error {
	ctx, cancel := context.WithTimeout(ctx, lostPatience)
	defer cancel()
	return q.router.Fetch(ctx, service, place)
}

// Route tells where a call from a place would go. dialled is a number or a service.
func (q *Inquiry) Route(ctx context.Context, dialled string, place location.Location) Routing {
	place = cmp.Or(place, q.config.Location)
	service, known := q.service(dialled, cmp.Or(place.Country, q.config.Location.Country))
	failure := q.fetch(ctx, service, place)
	routes, d := q.routes(service, place)
	r := Routing{URIs: urisOf(routes), Service: service, Name: d.Name, Default: len(d.URIs) == 0, Why: d.Why}
	if !known {
		r.Why = append([]string{fmt.Sprintf("%q is no known number or service, so it is taken as sos", dialled)}, r.Why...)
	}
	if failure != nil {
		r.Why = append(r.Why, "LoST could not be asked: "+failure.Error())
	}
	r.Why = append(r.Why, "the default route comes last")
	return r
}

// Audit checks every node and place. It asks LoST about each address first, until that has failed a few times.
func (q *Inquiry) Audit(ctx context.Context, log *slog.Logger) iter.Seq[locdb.Finding] {
	const maxFailures = 3
	failures := 0
	for place := range q.allPlaces(q.nodes) {
		if !q.config.usesLoST() || ctx.Err() != nil {
			break
		}
		if err := q.fetch(ctx, generalService, place); err == nil {
			failures = 0
		} else if failures++; failures == maxFailures {
			log.Warn("LoST does not answer, so only the mappings on disk are checked", "error", err)
			break
		}
	}
	auditor := q.auditor(q.nodes, node.RememberedAddress(q.config.Config))
	if served := auditor.Served; served != nil {
		// LoST has had its turn, so what is still open has no PSAP.
		auditor.Served = func(place location.Location) (bool, bool) { ok, _ := served(place); return ok, false }
	}
	return auditor.All()
}

// service returns the URN for what a caller has dialled.
func (a *atlas) service(dialled, country string) (urn string, known bool) {
	label, isTest := strings.CutPrefix(dialled, "test.")
	if urn, ok := a.router.SiteService(label); ok && isTest {
		return strings.Replace(urn, ":sos", ":test.sos", 1), true
	} else if ok {
		return urn, true
	}
	return dialplan.Service(dialled, country)
}

func (c *Config) usesLoST() bool { return len(c.Routing.LoST) > 0 || c.Routing.LoSTDomain != "" }
