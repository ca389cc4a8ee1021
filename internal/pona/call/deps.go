package call

import (
	"context"
	"crypto/ecdh"
	"log/slog"
	"net/netip"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/pona/binding"
	"github.com/emsvc/emsvc/internal/pona/callevent"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/pona/locator"
	"github.com/emsvc/emsvc/internal/sys/dscp"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/locdb"
	"github.com/emsvc/emsvc/sip"
)

// Deps is everything that the controller depends on.
// The controller calls them under a session's lock, so a method must not wait unless its comment says that it may.
type Deps struct {
	// Node is the PONA's own address.
	Node      chain.MAC
	Uplink    Uplink
	PSAP      PSAP
	Media     Media
	Locator   Locator
	Bindings  Bindings
	Keys      Keys
	Cluster   Cluster
	Relays    Relays
	Observers []NamedObserver
	// Settings returns the current settings, which a reload replaces.
	Settings func() *Settings
	Health   *health.Registry
	Log      *slog.Logger
}

// Settings is the controller's part of the configuration. It is not changed once it is in use.
type Settings struct {
	Limits Limits
	// CallbackWindow is how long after a call its callback may come.
	CallbackWindow time.Duration
	// PageFor is how long a callback looks for a terminal that does not answer.
	PageFor time.Duration
	// CallbackNumbers are assigned to callers whose location has none of its own.
	CallbackNumbers []string
	// Trunks may call back by number, as may the servers of carriers' routes.
	Trunks []netip.Prefix
	// TestRoutes take test calls. Without any, the PONA answers a test itself.
	TestRoutes []sip.Route
	// NamedRoutes have the profiles that a resumed call may need.
	NamedRoutes []sip.Route
	// MediaAddress is where RTP sockets listen. It may be unspecified.
	MediaAddress netip.Addr
	MediaDSCP    dscp.Code
}

// Limits bound the calls in progress. A call beyond them is queued, and never refused.
type Limits struct{ Calls, CallsPerSource int }

// NamedObserver is an optional feature's observer. The name is for the alarm if it panics, as in "the call log".
type NamedObserver struct {
	Name string
	callevent.Observer
}

// Uplink is the PONA's side of the Layer 2 network.
type Uplink interface {
	// Send sends a frame down its chain. It does not keep the frame.
	Send(chain.Frame) error
	// Page looks for a connection's terminal throughout the site, once.
	Page(connection.Keys)
}

// Locator says where callers are, and which routes serve them. [locator.Locator] documents the methods.
type Locator interface {
	Locate(hops chain.Chain, id chain.ConnectionID, seen locdb.Sighting) locator.Result
	Version(hops chain.Chain, id chain.ConnectionID) locator.Version
	Service(dialled, country string) (urn string, known bool)
	Routes(service string, place location.Location) []sip.Route
	// AwaitRoutes may wait briefly for LoST.
	AwaitRoutes(ctx context.Context, service string, place location.Location) []sip.Route
}

// Bindings keeps what a callback or another process needs of a session. [binding.Store] documents the methods.
type Bindings interface {
	Put(callback.Binding) (stored bool)
	// Load and ByToken may read the disk.
	Load(chain.ConnectionID) (callback.Binding, error)
	ByToken(token string) (callback.Binding, error)
	AssignNumber(now time.Time, r binding.NumberRequest) (_ callback.Loan, reassigned bool)
	NumberHolder(now time.Time, dialled string) (_ chain.ConnectionID, found bool)
}

// Keys is the site's keys.
type Keys interface {
	// HopKey returns the key that a hop must be tagged with, or false if that key is revoked.
	HopKey(chain.Hop) (chain.Key, bool)
	// Unsealer returns the private key that decrypts a set-up.
	Unsealer(number uint8) *ecdh.PrivateKey
	CallbackToken(connectionSecret sitekey.Key) string
}

// Relays takes the messages that are no part of a call. A relay's daemon has a connection like a terminal's, and
// registers its ports through it. The methods that get a connection run under the lock of that connection's session.
type Relays interface {
	// HandleMessage takes a relay's report, or any device's question about the site's services.
	HandleMessage(*connection.Conn, connection.Message)
	// Authentic reports whether a connection has proved to be an enrolled relay's.
	Authentic(chain.ConnectionID) bool
	// Heard, Moved and Closed follow a connection that has sent a report.
	Heard(*connection.Conn)
	Moved(*connection.Conn)
	Closed(chain.ConnectionID)
	// Verified reports whether a relay's own frames last came by a chain that could be verified.
	Verified(relay chain.MAC) bool
	// PSAPReachable is false only if every route for real calls is known to be down.
	PSAPReachable() bool
}

// Cluster is the site's other PONAs. A PONA without any uses [Standalone].
type Cluster interface {
	// Configured reports whether there may be other PONAs.
	Configured() bool
	// Partitioned reports whether a PONA may be running that this one does not hear.
	Partitioned() bool
	// CaughtUp reports whether this PONA has every binding that the others have.
	CaughtUp() bool
	// Share sends the others a binding that has been stored.
	Share(callback.Binding)
	// Owner returns the PONA that a connection's frames must be tunnelled to, if there is one and it is alive.
	Owner(chain.ConnectionID) (_ chain.MAC, isRemote bool)
	// Tunnel sends a frame to another PONA. It does not keep the frame.
	Tunnel(to chain.MAC, f chain.Frame)
	// Want has the others tunnel a connection's frames here for a short while. With page, they also page its terminal.
	Want(id chain.ConnectionID, page bool)
	// AskToMakeWay calls [Controller.MakeWay] at the PONA that has a call on a binding. It may wait.
	// The result is 0 if there is no such PONA, or if it does not answer.
	AskToMakeWay(callback.Binding) sip.Refusal
	// AskToDeliver calls [Controller.Deliver] at that PONA, and reports whether it has answered. It may wait.
	AskToDeliver(b callback.Binding, text string) (_ sip.Refusal, answered bool)
}

// Standalone is the [Cluster] of a PONA that is on its own.
type Standalone struct{}

// Configured implements [Cluster].
func (Standalone) Configured() bool { return false }

// Partitioned implements [Cluster].
func (Standalone) Partitioned() bool { return false }

// CaughtUp implements [Cluster].
func (Standalone) CaughtUp() bool { return true }

// Share implements [Cluster].
func (Standalone) Share(callback.Binding) {}

// Owner implements [Cluster].
func (Standalone) Owner(chain.ConnectionID) (chain.MAC, bool) { return chain.MAC{}, false }

// Tunnel implements [Cluster].
func (Standalone) Tunnel(chain.MAC, chain.Frame) {}

// Want implements [Cluster].
func (Standalone) Want(chain.ConnectionID, bool) {}

// AskToMakeWay implements [Cluster].
func (Standalone) AskToMakeWay(callback.Binding) sip.Refusal { return 0 }

// AskToDeliver implements [Cluster].
func (Standalone) AskToDeliver(callback.Binding, string) (sip.Refusal, bool) { return 0, false }
