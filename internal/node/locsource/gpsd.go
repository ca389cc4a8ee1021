package locsource

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/node/follow"
	"github.com/emsvc/emsvc/internal/sys/gpsd"
	"github.com/emsvc/emsvc/location"
)

// GPSD follows the position of a moving node.
type GPSD struct {
	address *follow.Setting[string]
	report  atomic.Pointer[GPSDReport]
	changed func()
}

// GPSDReport is the latest state of a connection to gpsd.
type GPSDReport struct {
	Address  string
	Position location.LCI // the last fix from that address, or zero if there has been none
	Problem  string       // why there is no current fix, or empty
}

// NewGPSD returns a source that has no address yet. It calls changed, which must not wait, when it has a new report.
func NewGPSD(changed func()) *GPSD {
	g := &GPSD{address: follow.New[string](), changed: changed}
	g.report.Store(new(GPSDReport))
	return g
}

// SetAddress says where gpsd listens. An empty address ends the connection.
func (g *GPSD) SetAddress(address string) { g.address.Set(address) }

// Report returns the latest report.
func (g *GPSD) Report() GPSDReport { return *g.report.Load() }

// Task returns the task that keeps the connection.
func (g *GPSD) Task() task.Task {
	return task.Task{Name: "gpsd", Run: task.Loop(func(ctx context.Context) { g.address.Run(ctx, g.connect) })}
}

func (g *GPSD) connect(ctx context.Context, address string) {
	report := GPSDReport{Address: address}
	g.report.Store(new(report))
	if address == "" {
		return
	}
	gpsd.Follow(ctx, address, func(state gpsd.State) {
		report.Problem = state.Problem
		if fix := state.Position.LCI(); fix != (location.LCI{}) {
			report.Position = fix
		}
		g.report.Store(new(report))
		g.changed()
	})
}

// Alarms returns the alarm about a missing fix, if there is one. The argument says whether the node has an earlier position.
func (r GPSDReport) Alarms(hasPosition bool) []string {
	if r.Problem == "" {
		return nil
	}
	consequence := "there is no position from it yet"
	if hasPosition {
		consequence = "calls carry the last position"
	}
	return []string{fmt.Sprintf("gpsd at %s %s: %s; check gpsd, its receiver and the antenna", r.Address, r.Problem, consequence)}
}
