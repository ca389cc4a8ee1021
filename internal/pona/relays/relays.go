// Package relays is the PONA's side of its relays: it takes their registrations, checks that they still answer,
// tells them what is wrong with their locations, and gives them and the terminals the directory of the site's services.
//
// A relay's daemon has a connection to the PONA like a terminal's. The call controller owns that connection, and
// passes the relay's messages to a [Registry]. A registration is guarded by the lock of its connection's session.
// The registry's own lock guards only its maps, and is taken after a session's lock, never before.
package relays

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/ecrit/directory"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/pona/keystore"
	"github.com/emsvc/emsvc/internal/pona/locator"
	"github.com/emsvc/emsvc/sip"
)

// The control requests that commands make of a running PONA about its nodes.
const (
	// ListRequest asks for every node with its ports.
	ListRequest = "nodes"
	// AcceptRequest is answered by [Registry.AcceptMoves].
	AcceptRequest = "accept-nodes"
	// RetireRequest is answered by [Registry.Retire].
	RetireRequest = "retire-relay"
)

// Settings is the registry's part of the configuration. It is not changed once it is in use.
type Settings struct {
	// TestInterval is how often each relay's health is checked.
	TestInterval time.Duration
	Advertise    directory.Config
	OwnServices  []directory.Own
}

// Deps is everything that the registry depends on.
type Deps struct {
	// Node is the PONA's own address.
	Node     chain.MAC
	Locator  *locator.Locator
	Keys     *keystore.Store
	Cluster  Cluster
	Routes   func() []sip.RouteStatus
	Settings func() *Settings
	Health   *health.Registry
	Log      *slog.Logger
}

// Cluster is what the registry needs of the site's other PONAs.
type Cluster interface {
	// ShareNode sends the others what is known of a node that is connected here.
	ShareNode(chain.MAC)
	// IsWithAnother reports whether another PONA, which is alive, has heard from a relay last.
	IsWithAnother(relay chain.MAC) bool
	// TurnsRelaysAway reports whether this PONA has asked its relays to use another.
	TurnsRelaysAway() bool
}

// Sessions gives access to a relay's connection. The call controller implements it.
type Sessions interface {
	WithConn(id chain.ConnectionID, f func(conn *connection.Conn, now time.Time))
}

// Registry is the relays of one PONA.
type Registry struct {
	Deps
	sessions Sessions
	monitor  monitor
	// psapUnreachable is set while every route for real calls is down.
	psapUnreachable atomic.Bool
	// conflicts are the findings about conflicting locations, which are alarms.
	conflicts atomic.Pointer[[]string]

	mu sync.Mutex
	// enrolled has the enrolled relays that have registered, here or with another PONA.
	enrolled      map[chain.MAC]relay
	registrations map[chain.ConnectionID]*registration
}

// relay is how an enrolled relay is connected.
type relay struct {
	// connection is the one whose reports the PONA has. It is zero for a relay that last registered with another PONA.
	connection chain.ConnectionID
	// verified says whether the relay's chain could be verified when it was last seen.
	verified bool
}

// New returns an empty registry. [Registry.Attach] must follow before it is used.
func New(deps Deps) *Registry {
	return &Registry{Deps: deps, enrolled: map[chain.MAC]relay{}, registrations: map[chain.ConnectionID]*registration{}}
}

// Attach gives the registry the call controller, which is made later because it depends on the registry.
func (r *Registry) Attach(sessions Sessions) { r.sessions = sessions }

func (r *Registry) relay(node chain.MAC) relay {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.enrolled[node]
}

func (r *Registry) setRelay(node chain.MAC, state relay) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.enrolled[node] = state
}

// registrationOf returns nil for a connection that has sent no report.
func (r *Registry) registrationOf(id chain.ConnectionID) *registration {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.registrations[id]
}

func (r *Registry) register(id chain.ConnectionID, reg *registration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.registrations[id] = reg
}

func (r *Registry) registeredConnections() []chain.ConnectionID {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Keys(r.registrations))
}

// withRegistration runs f under the lock of a connection's session, if that connection has a complete registration.
func (r *Registry) withRegistration(id chain.ConnectionID, f func(*connection.Conn, *registration)) {
	r.sessions.WithConn(id, func(conn *connection.Conn, _ time.Time) {
		if reg := r.registrationOf(id); reg != nil && reg.complete {
			f(conn, reg)
		}
	})
}

// Closed forgets the registration of a connection whose session has left memory.
func (r *Registry) Closed(id chain.ConnectionID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.registrations, id)
}

// Verified reports whether a relay's own frames last came by a chain that could be verified.
func (r *Registry) Verified(node chain.MAC) bool { return r.relay(node).verified }

// IsConnected reports whether a relay has been heard here lately. It may wait for the relay's session.
func (r *Registry) IsConnected(node chain.MAC) (connected bool) {
	const twoPings = 30 * time.Second
	r.sessions.WithConn(r.relay(node).connection, func(conn *connection.Conn, now time.Time) {
		connected = now.Sub(conn.Heard()) < twoPings
	})
	return connected
}

// RegisteredElsewhere notes that another PONA has had a later registration from a relay.
// If the relay is connected here after all, its next ping restores its registration.
func (r *Registry) RegisteredElsewhere(node chain.MAC) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.enrolled[node] = relay{verified: r.enrolled[node].verified}
}

// AcceptMoves takes every relay's present point of connection for the right one.
func (r *Registry) AcceptMoves() {
	r.Locator.Nodes().Accept()
	r.Locator.NodesChanged()
}

// Retire ends the alarm about a relay that is gone for good, and forgets the relay if it has long been silent.
func (r *Registry) Retire(node chain.MAC) error {
	defer r.Locator.NodesChanged()
	nodes := r.Locator.Nodes()
	err := nodes.Retire(time.Now(), node)
	if err != nil {
		return err
	}
	silenced := r.monitor.silence(node)
	if !silenced && len(nodes.Node(node).Ports) > 0 {
		return fmt.Errorf("%s still passes its health check: disconnect the relay before you retire it", node)
	}
	return nil
}
