// Package locator answers the two questions of every call: where is the caller, and which PSAP serves that location?
//
// It answers from a [Snapshot] behind an atomic pointer, so a call never waits for a reload or an import.
// An optional feature that knows something about callers is a source: it publishes immutable data here, and no
// call ever runs the feature's own code. Emergency network access is such a source.
//
// Everything is safe for concurrent use.
package locator

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
	"weak"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/ecrit/psaproute"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/locdb"
	"github.com/emsvc/emsvc/sip"
)

const (
	// closePlacesAfter is how long a replaced location database stays open, for the look-ups that began before.
	closePlacesAfter = time.Minute
	// saveInterval is how often changes to the nodes are written, at most.
	saveInterval = 50 * time.Millisecond
	// saveRetryInterval is how often a write is tried when nothing has announced a change.
	saveRetryInterval = time.Second
)

// Keys verifies hops.
type Keys interface {
	HopKey(chain.Hop) (chain.Key, bool)
	// Generation changes whenever the keys do.
	Generation() uint64
}

// Locator is the current snapshot of one PONA.
type Locator struct {
	keys       Keys
	health     *health.Registry
	current    atomic.Pointer[Snapshot]
	admissions admissions
	// replacing serialises the changes of snapshot.
	replacing sync.Mutex

	snapshotChanged, nodesChanged, nodesUnsaved nowait.Signal
}

// Open opens the location database and the nodes' file. If either cannot be read, it raises an alarm and goes on without.
func Open(settings *Settings, router *psaproute.Router, keys Keys, registry *health.Registry) *Locator {
	l := &Locator{keys: keys, health: registry, snapshotChanged: nowait.NewSignal(), nodesChanged: nowait.NewSignal(), nodesUnsaved: nowait.NewSignal()}
	nodes, err := locdb.Open(settings.NodesPath())
	if err != nil {
		nodes = new(locdb.DB)
		registry.RaiseUntilRestart("node_store", "locations are kept in memory only: "+err.Error()+"; check the state directory, and restart the PONA")
	}
	l.current.Store(&Snapshot{Nodes: nodes})
	l.Reload(settings, router)
	return l
}

// Reload takes a new configuration, and reads the location database again.
// If that cannot be read, it raises an alarm and keeps the previous one.
func (l *Locator) Reload(settings *Settings, router *psaproute.Router) {
	l.replacing.Lock()
	defer l.replacing.Unlock()
	next := *l.Snapshot()
	next.Settings, next.Router = settings, router
	places, err := settings.OpenPlaces()
	if err == nil {
		next.Places = places
	} else {
		l.health.Raise(health.DiskFailed, "the location database cannot be read: "+err.Error()+"; check places.db in the state directory with `pona locations list`")
	}
	l.replace(&next)
}

// ReloadPlaces takes up a location database that a command or another PONA has written.
func (l *Locator) ReloadPlaces() (err error) {
	l.replacing.Lock()
	defer l.replacing.Unlock()
	next := *l.Snapshot()
	next.Places, err = next.Settings.OpenPlaces()
	if err == nil {
		l.replace(&next)
	}
	return err
}

func (l *Locator) replace(next *Snapshot) {
	old := l.current.Swap(next).Places
	if old != nil && old != next.Places {
		time.AfterFunc(closePlacesAfter, func() { _ = old.Close() }) // It was only read.
	}
	l.snapshotChanged.Raise()
}

// Snapshot returns the current snapshot.
func (l *Locator) Snapshot() *Snapshot { return l.current.Load() }

// Nodes returns what the relays have reported. Call [Locator.NodesChanged] after changing it.
func (l *Locator) Nodes() *locdb.DB { return l.Snapshot().Nodes }

// NodesChanged has the nodes saved, and their routes and findings refreshed. It never waits.
func (l *Locator) NodesChanged() {
	l.nodesUnsaved.Raise()
	l.nodesChanged.Raise()
}

// Result is where a caller is.
type Result struct {
	locdb.Resolution
	// Admission is nil unless the caller got emergency network access.
	Admission *Admission
}

// Locate resolves a connection's chain, together with what its terminal reports that it sees.
func (l *Locator) Locate(hops chain.Chain, id chain.ConnectionID, seen locdb.Sighting) Result {
	s, admission := l.Snapshot(), l.admissionOf(hops, id)
	query := locdb.Query{Site: s.Site(), Chain: hops, Connection: id, Key: l.keys.HopKey, Seen: seen}
	if admission != nil {
		query.Reported = admission.Place
	}
	return Result{s.Nodes.Resolve(query), admission}
}

// Version is comparable. While it stays the same, so does the result of [Locator.Locate] for one chain and sighting.
type Version struct {
	// snapshot is weak, so that a long call does not keep old boundaries in memory.
	snapshot    weak.Pointer[Snapshot]
	keys, nodes uint64
	admission   *Admission
}

// Version returns that of the data for a connection. It costs far less than [Locator.Locate].
func (l *Locator) Version(hops chain.Chain, id chain.ConnectionID) Version {
	s := l.Snapshot()
	return Version{weak.Make(s), l.keys.Generation(), s.Nodes.Version(), l.admissionOf(hops, id)}
}

// Service is [Snapshot.Service] on the current snapshot.
func (l *Locator) Service(dialled, country string) (urn string, known bool) {
	return l.Snapshot().Service(dialled, country)
}

// Routes is [Snapshot.Routes] on the current snapshot.
func (l *Locator) Routes(service string, place location.Location) []sip.Route {
	routes, _ := l.Snapshot().Routes(service, place)
	return routes
}

// AwaitRoutes is [Snapshot.AwaitRoutes] on the current snapshot.
func (l *Locator) AwaitRoutes(ctx context.Context, service string, place location.Location) []sip.Route {
	return l.Snapshot().AwaitRoutes(ctx, service, place)
}

// SaveTask returns the task that writes the nodes to disk.
func (l *Locator) SaveTask() task.Task {
	return task.Task{Name: "node store", Run: func(ctx context.Context) error {
		for retry := time.Tick(saveRetryInterval); ; time.Sleep(saveInterval) {
			select {
			case <-ctx.Done():
				return nil
			case <-l.nodesUnsaved:
			case <-retry:
			}
			if err := l.Nodes().Save(); err != nil {
				l.health.Raise(health.DiskFailed, "cannot write to the state directory, so callbacks may not survive a restart: "+err.Error()+"; check the state directory's free space and permissions")
			}
		}
	}}
}

// Close closes the files. The locator's tasks must have ended.
func (l *Locator) Close() error { return errors.Join(l.Snapshot().Places.Close(), l.Nodes().Close()) }
