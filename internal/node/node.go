package node

import (
	"errors"
	"io"
	"log/slog"
	"slices"
	"sync/atomic"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/node/alertrelay"
	"github.com/emsvc/emsvc/internal/node/beacon"
	"github.com/emsvc/emsvc/internal/node/locsource"
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// commandQueueSize is how many commands may wait for the event loop, and so how many can be given before [Node.Run].
const commandQueueSize = 64

// Node is the control plane of one relay or PONA. It is safe for concurrent use.
type Node struct {
	// These are set while the node is opened, and never change afterwards.
	log      *slog.Logger
	tasks    *task.Supervisor
	address  chain.MAC
	kernel   ports.Kernel
	datapath Datapath
	tap      *TAP
	closers  []io.Closer
	loop     *loop // whose state only the event loop may touch

	// These are the inputs of the event loop.
	commands          chan command
	frames            chan receivedFrame
	requests          ponaRequests
	interfacesChanged nowait.Signal
	locationChanged   nowait.Signal

	// The event loop publishes these.
	snapshot atomic.Pointer[Snapshot]
	status   atomic.Pointer[Status]
	revoked  atomic.Pointer[sitekey.Revoked]

	// These have optional tasks.
	saver   *saver
	gpsd    *locsource.GPSD
	lldp    *locsource.LLDP
	beacons *beacon.Advertiser
	airtime beacon.Airtime
	alerts  *alertrelay.Relay

	started                     atomic.Bool   // Run has been called
	stopped                     chan struct{} // closed when the event loop has ended
	loopProgress, frameProgress sdnotify.Loop
}

// command is a function for the event loop to run.
type command struct {
	run  func(*loop)
	done chan struct{} // closed once the loop has acted on what run changed
}

// call has the event loop run f, and waits for that. The wait is short, because the loop itself waits for nothing.
// Before [Node.Run], call only queues f. After the loop has ended, call does nothing.
func (n *Node) call(f func(*loop)) {
	c := command{f, make(chan struct{})}
	select {
	case n.commands <- c:
	case <-n.stopped:
	}
	if !n.started.Load() {
		return
	}
	select {
	case <-c.done:
	case <-n.stopped:
	}
}

// Close releases the node's resources, and leaves the datapath forwarding. It must not be called while [Node.Run] runs.
func (n *Node) Close() (err error) {
	for _, c := range slices.Backward(n.closers) {
		err = errors.Join(err, c.Close())
	}
	return err
}

// Address returns the node's MAC address. It never waits.
func (n *Node) Address() chain.MAC { return n.address }

// TAP returns a PONA's uplink, or nil on a relay.
func (n *Node) TAP() *TAP { return n.tap }

// Revoke has a PONA announce to the site that a relay's keys are revoked.
func (n *Node) Revoke(r sitekey.Revocation) { n.call(func(l *loop) { l.router.Revoke(r) }) }

// Revoked returns the revoked keys that the node knows of. It never waits.
func (n *Node) Revoked() sitekey.Revoked { return *n.revoked.Load() }

// Publish has a PONA send these alerts to the site, and withdraw all others. The most important must come first,
// in case there are too many. Publish never waits, and the documents must not change afterwards.
func (n *Node) Publish(all []bulletin.Bulletin) { n.alerts.Publish(all) }

// ServeAlertsUnder tells access points the URI to which a station appends an alert's hash. It never waits.
func (n *Node) ServeAlertsUnder(uri string) { n.alerts.SetURI(uri) }

// Locate gives the node the positions that the PONA's database has for its ports, which decide the alerts
// that apply there. It never waits.
func (n *Node) Locate(positions []connection.PortPosition) { n.alerts.Locate(positions) }
