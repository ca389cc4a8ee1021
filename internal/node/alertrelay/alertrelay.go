// Package alertrelay floods public alerts from the PONA through the relays to the terminals, and caches them on disk.
// The protocol itself is in package flood.
//
// One optional task owns the flood state and a packet socket of background priority, so alerts cannot delay calls.
// A second task writes the cache. The methods of [Relay] exchange immutable values with those tasks, and never wait.
package alertrelay

import (
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/alerting/flood"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// inboxSize is how many received frames may wait for the task.
const inboxSize = 512

// Socket sends Ethernet frames. [ether.Socket] implements it.
type Socket interface {
	Send(ifindex int, f ether.Frame) error
	SetPriority(priority uint8)
	Close() error
}

// Options connect a [Relay] to its node. The functions are called from the relay's task.
type Options struct {
	StateDir   string
	Log        *slog.Logger
	OpenSocket func() (Socket, error)
	Settings   func() Settings
	// Changed is called when the alerts that are active on a port have changed. It must not wait.
	Changed func()
}

// Relay is one node's part in flooding alerts. A PONA has one too.
type Relay struct {
	options  Options
	cache    *cache
	inbox    chan receivedFrame
	overflow atomic.Uint64 // frames for which the inbox had no room
	woken    nowait.Signal // raised when one of the next three fields changes

	published atomic.Pointer[[]bulletin.Bulletin]
	located   atomic.Pointer[[]connection.PortPosition]
	uri       atomic.Pointer[string]

	report atomic.Pointer[report]
}

type receivedFrame struct {
	ifindex int
	ether.Frame
}

// report is the state of the alerts when the task last worked. It is immutable.
type report struct {
	ports   map[uint16]flood.Showing
	counts  flood.Counts
	leftOut int
}

// New returns a relay whose task has yet to be started.
func New(options Options) *Relay {
	r := &Relay{options: options, cache: newCache(options.StateDir), inbox: make(chan receivedFrame, inboxSize), woken: nowait.NewSignal()}
	r.report.Store(new(report))
	r.uri.Store(new(string))
	return r
}

// Publish has a PONA send these alerts, and withdraw all others. The documents must not change afterwards.
func (r *Relay) Publish(all []bulletin.Bulletin) {
	r.published.Store(new(slices.Clone(all)))
	r.woken.Raise()
}

// SetURI sets the URI that a PONA serves its alerts under.
func (r *Relay) SetURI(uri string) {
	previous := r.uri.Swap(&uri)
	if *previous != uri {
		r.woken.Raise()
	}
}

// Locate sets the positions that the PONA's database has for the node's ports.
func (r *Relay) Locate(positions []connection.PortPosition) {
	previous := r.located.Swap(&positions)
	if previous == nil || !slices.Equal(*previous, positions) {
		r.woken.Raise()
	}
}

// Receive queues a link frame that carries alerts. If the queue is full, the frame is dropped and counted.
func (r *Relay) Receive(ifindex int, f ether.Frame) {
	if !nowait.Send(r.inbox, receivedFrame{ifindex, f}) {
		r.overflow.Add(1)
	}
}

// Active returns the alerts that are active on a port. The caller must not change them.
func (r *Relay) Active(port uint16) flood.Showing { return r.report.Load().ports[port] }

// Count adds the alert counters to those of the node's status.
func (r *Relay) Count(counters map[string]uint64) {
	c := r.report.Load().counts
	counters["alert_pieces_sent"] = c.Sent
	counters["alert_pieces_fetched"] = c.Fetched
	counters["false_alert"] = c.False
	counters["excess_alert"] = c.Excess + r.overflow.Load()
	counters["link_malformed"] += c.Malformed
}

// Alarms returns the alarms about alerts that are not sent or not cached.
func (r *Relay) Alarms() (alarms []string) {
	if leftOut := r.report.Load().leftOut; leftOut > 0 {
		alarms = append(alarms, fmt.Sprintf("%d alerts are NOT SENT: the limits are %d alerts, %d MB for one and %d MB for all; cancel alerts that are not needed, or make them smaller",
			leftOut, bulletin.MaxActive, bulletin.MaxDocument>>20, bulletin.MaxTotal>>20))
	}
	if r.cache.failing.Load() {
		alarms = append(alarms, "cannot write to "+r.cache.dir+": after a restart, alerts must be fetched again; check that the disk is writable and has free space")
	}
	return alarms
}
