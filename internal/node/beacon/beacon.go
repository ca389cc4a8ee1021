// Package beacon runs a node's Wi-Fi features. It has hostapd advertise emergency service, the location and public alerts
// in beacons and ANQP responses (IEEE 802.11u), and it reserves airtime for calls.
//
// Each feature is an optional task, so a hostapd that hangs delays nothing else. A task gets its settings from a function
// that reads the node's snapshot, and publishes an immutable report. The package takes no lock.
package beacon

import (
	"context"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/internal/wifi/hostapd"
)

// updateInterval is how often hostapd is checked, since it may have restarted and lost what it was told.
const updateInterval = time.Second

// Advertiser keeps hostapd's beacons and ANQP responses up to date.
type Advertiser struct {
	settings func() Settings
	changed  nowait.Signal
	states   atomic.Pointer[[]hostapd.State]
}

// NewAdvertiser returns an advertiser that calls settings from its task.
func NewAdvertiser(settings func() Settings) *Advertiser {
	a := &Advertiser{settings: settings, changed: nowait.NewSignal()}
	a.states.Store(new([]hostapd.State))
	return a
}

// Wake has the advertiser read its settings at once. It never waits.
func (a *Advertiser) Wake() { a.changed.Raise() }

// Task returns the task that talks to hostapd.
func (a *Advertiser) Task() task.Task { return task.Task{Name: "hostapd", Run: task.Loop(a.run)} }

func (a *Advertiser) run(ctx context.Context) {
	var updater hostapd.Updater
	tick := time.Tick(updateInterval)
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		case <-a.changed:
		}
		s := a.settings()
		// What the previous process advertised stays until this one has had time to find its uplink.
		if s.Directory != nil || !s.Starting {
			a.states.Store(new(updater.Update(ctx, s.Hostapd, s.BSSs())))
		}
	}
}

// States returns the state of each interface that has a hostapd. The caller must not change it.
func (a *Advertiser) States() []hostapd.State { return *a.states.Load() }

// Alarms returns one alarm for each hostapd that could not be configured.
func (a *Advertiser) Alarms() (alarms []string) {
	for _, s := range a.States() {
		if s.Problem != "" {
			alarms = append(alarms, fmt.Sprintf("hostapd on %s: %s", s.Interface, s.Problem))
		}
	}
	return alarms
}

// Withdraw has an interface's hostapd, if it has one, stop advertising emergency service.
func Withdraw(c hostapd.Config, ifindex int) {
	if i, err := net.InterfaceByIndex(ifindex); err == nil {
		c.Withdraw(context.Background(), i.Name)
	}
}
