// Package ha makes a site's PONAs stand in for each other, for high availability.
//
// It replicates bindings and relays' registrations, knows which PONA owns each connection, tunnels frames to
// that owner, and drains a PONA before maintenance. Package cluster carries the records and messages through NATS.
//
// A [Member] is safe for concurrent use. Package cluster gives it records on one goroutine and messages on
// another. Neither goroutine waits for a call's lock. Each question from another PONA has a goroutine of its own.
package ha

import (
	"context"
	"log/slog"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/pona/binding"
	"github.com/emsvc/emsvc/internal/pona/call"
	"github.com/emsvc/emsvc/internal/pona/cluster"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/pona/locator"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// Link is what a member uses of [cluster.Cluster], whose documentation applies.
type Link interface {
	Put(cluster.Record)
	Send(to chain.MAC, topic cluster.Topic, payload []byte)
	Broadcast(topic cluster.Topic, payload []byte)
	Ask(ctx context.Context, to chain.MAC, topic cluster.Topic, payload []byte) ([]byte, error)
	Alive(chain.MAC) bool
	Connected() bool
	Whole() bool
	Status() *cluster.Status
	Alarms() []string
	Close() error
}

// JoinFunc is [cluster.Join], except in tests.
type JoinFunc func(cluster.Config, cluster.Options) (Link, error)

// Node is the PONA's own node.
type Node interface {
	Address() chain.MAC
	Page(connection.Keys)
	Drain(on bool)
}

// Relays is what a member needs of the PONA's registry of relays.
type Relays interface {
	IsConnected(relay chain.MAC) bool
	RegisteredElsewhere(relay chain.MAC)
}

// Deps is what a member depends on from the start.
type Deps struct {
	Node    Node
	Locator *locator.Locator
	Secret  *sitekey.Secret
	Health  *health.Registry
	Log     *slog.Logger
	// Ready is closed once the PONA has resumed its own calls. The member takes nothing from the others until then.
	Ready <-chan struct{}
}

// Components are the parts of the PONA that other PONAs act on. They are made after the member, because they depend on it.
type Components struct {
	Calls    *call.Controller
	Bindings *binding.Store
	Relays   Relays
	// Features are the record sets of optional features.
	Features []RecordSet
}

// Member is one PONA's part in its cluster. It implements [call.Cluster].
// It also works for a PONA without a cluster, which can still be drained.
type Member struct {
	deps       Deps
	components Components
	self       chain.MAC
	configured bool
	link       Link

	owners       remoteOwners
	nodeVersions nodeVersions
	drain        drainState
}

// New returns a member that has yet to join.
func New(deps Deps) *Member {
	return &Member{deps: deps, self: deps.Node.Address(), drain: drainState{changed: nowait.NewSignal()}}
}

// Join connects to the other PONAs in the background. It must precede every other method but [Member.NoteBinding].
func (m *Member) Join(join JoinFunc, config cluster.Config, components Components) (err error) {
	m.components, m.configured = components, len(config.Servers) > 0
	places := m.deps.Locator.Snapshot().Settings.PlacesPath()
	install := func(downloaded string) error {
		if err := placedb.Replace(places, downloaded); err != nil {
			return err
		}
		return m.deps.Locator.ReloadPlaces()
	}
	m.link, err = join(config, cluster.Options{
		Node:    m.self,
		Secret:  m.deps.Secret,
		Log:     m.deps.Log,
		Local:   m.localRecords,
		Merge:   m.merge,
		Receive: m.receive,
		Files:   []cluster.File{{Name: placedb.FileName, Path: places, Install: install}},
	})
	return err
}

// Tasks returns the member's tasks.
func (m *Member) Tasks() []task.Task {
	return []task.Task{
		{Name: "drain", Run: task.Loop(m.runDrain)},
		{Name: "remote owners", Run: task.Every(time.Minute, func(context.Context) { m.owners.expire(time.Now()) })},
	}
}

// Configured implements [call.Cluster].
func (m *Member) Configured() bool { return m.configured }

// Partitioned implements [call.Cluster].
func (m *Member) Partitioned() bool { return !m.link.Whole() }

// CaughtUp implements [call.Cluster].
func (m *Member) CaughtUp() bool {
	status := m.link.Status()
	return status == nil || status.JetStream == cluster.Ready && m.link.Whole()
}

// NoteBinding must follow each change to the binding store. It keeps track of which PONA owns the connection.
func (m *Member) NoteBinding(b callback.Binding) { m.owners.note(time.Now(), b, m.self) }

// Put shares one of a feature's records.
func (m *Member) Put(r cluster.Record) { m.link.Put(r) }

// Status returns nil for a PONA without a cluster.
func (m *Member) Status() *cluster.Status { return m.link.Status() }

// Alarms returns those of the cluster.
func (m *Member) Alarms() []string { return m.link.Alarms() }

// Close leaves the cluster.
func (m *Member) Close() error { return m.link.Close() }
