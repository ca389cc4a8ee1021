package beacon

import (
	"context"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/wifi/airtime"
)

// Airtime answers stations' requests to reserve airtime. The zero value is ready for use.
type Airtime struct{ arbiter airtime.Arbiter }

// Task returns the task that answers the requests. It calls settings for the configuration and the names of the radios.
func (a *Airtime) Task(settings func() (airtime.Config, []string)) task.Task {
	return task.Task{Name: "airtime", Run: task.Loop(func(ctx context.Context) { a.arbiter.Run(ctx, settings) })}
}

// Report returns the latest reservations and alarms. It never waits.
func (a *Airtime) Report() airtime.Report { return a.arbiter.Report() }

// Count adds the airtime counters to those of the node's status.
func (a *Airtime) Count(counters map[string]uint64) {
	c := a.Report().Counts
	counters["airtime_granted"] = c.Granted
	counters["airtime_borrowed"] = c.Borrowed
	counters["airtime_refused"] = c.Refused
	counters["airtime_preempted"] = c.Preempted
	counters["airtime_malformed"] = c.Malformed
	counters["airtime_stranger"] = c.Unassociated
	counters["airtime_unsent"] = c.Unsent
}
