package node

import (
	"time"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// Role is what differs between a relay and a PONA.
//
// A relay (relay.go) forwards calls to the uplink that its router chooses, and registers its ports with the PONA.
// A PONA (pona.go) is the root of the topology: it has the site's secret, and its uplink is a TAP device.
//
// A role's state is part of the event loop's. No method may wait, except for open.
type Role interface {
	// open acquires what the role needs once the datapath is open, before there is a router.
	open(*loop, platform) error
	// tasks returns the role's optional tasks. It is called before the event loop starts.
	tasks(*Node) []task.Task

	// secret returns the site's secret, or nil on a relay.
	secret() *sitekey.Secret
	// uplink returns where the datapath is to send up frames.
	uplink(*loop) bpf.Uplink
	// ownsInterface reports whether the role has attached the datapath to an interface that is no port.
	ownsInterface(ifindex int) bool
	// gatewayOwner returns the name under which the node claims a gateway's TAP device.
	gatewayOwner(pinDir string) ports.Owner

	// routerStarted is called before a new router's first tick.
	routerStarted(*loop)
	// beforeTick and afterTick are called around each tick of the router.
	beforeTick(*loop)
	afterTick(*loop, time.Time)
	// hurried reports whether the role needs a tick before the next idle one.
	hurried() bool
	// idle is called at each idle tick.
	idle(*loop)
	// receiveDown takes a down frame that is addressed to the daemon.
	receiveDown(*loop, time.Time, chain.Frame)
	// portsChanged is called when the ports' reports have changed.
	portsChanged(*loop)

	// completeSnapshot fills in the role's part of a snapshot before it is published.
	completeSnapshot(*loop, *Snapshot)
	// snapshotPublished gives the role's tasks what has changed. The previous snapshot is nil the first time.
	snapshotPublished(l *loop, previous *Snapshot)
	// completeStatus fills in the role's part of a status, which has all the other parts.
	completeStatus(*loop, time.Time, *Status)
	alarms(*loop, time.Time) []string
}
