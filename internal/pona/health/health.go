// Package health holds a PONA's counters, and the alarms that its components raise.
//
// Nothing in it blocks, so it may be used under any lock.
package health

import (
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

const (
	// alarmFor is how long the alarm about an event stands after the event last happened.
	alarmFor = 15 * time.Minute
	// logInterval is the least time between two log lines about one kind of event.
	logInterval = time.Minute
)

// Alarm is something that the operator should look into.
type Alarm struct {
	// ID stays the same when the text changes. For an event, it is the name of the event's counter.
	ID   string
	Text string
}

// Registry is the counters and alarms of one PONA. It is safe for concurrent use.
type Registry struct {
	log    *slog.Logger
	counts [counters]atomic.Uint64

	mu       sync.Mutex
	standing []Alarm
	events   [counters]event
}

// event is the latest occurrence of something that raises an alarm.
type event struct {
	text         string
	seen, logged time.Time
}

// New returns a registry that logs each alarm.
func New(log *slog.Logger) *Registry { return &Registry{log: log} }

// Count counts an event that needs no alarm.
func (r *Registry) Count(c Counter) { r.counts[c].Add(1) }

// Add counts several events.
func (r *Registry) Add(c Counter, n uint64) { r.counts[c].Add(n) }

// Value returns a counter's value.
func (r *Registry) Value(c Counter) uint64 { return r.counts[c].Load() }

// Raise counts an event that lowers the quality of calls, and raises an alarm for the next 15 minutes.
func (r *Registry) Raise(c Counter, text string) {
	shouldLog := r.record(c, text)
	if shouldLog {
		r.log.Warn(text)
	}
}

func (r *Registry) record(c Counter, text string) (shouldLog bool) {
	r.Count(c)
	r.mu.Lock()
	defer r.mu.Unlock()
	latest := &r.events[c]
	latest.text, latest.seen = text, time.Now()
	shouldLog = latest.seen.Sub(latest.logged) > logInterval
	if shouldLog {
		latest.logged = latest.seen
	}
	return shouldLog
}

// RaiseUntilRestart raises an alarm about something that only a restart can fix, such as a store that did not open.
func (r *Registry) RaiseUntilRestart(id, text string) {
	r.log.Warn(text)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.standing = slices.DeleteFunc(r.standing, func(a Alarm) bool { return a.ID == id })
	r.standing = append(r.standing, Alarm{id, text})
}

// Guard runs f, and reports whether it returned. If f panics, Guard logs that and raises an alarm.
// It is for short work outside a task. where names that work, as in "the call log".
func (r *Registry) Guard(where string, f func()) (returned bool) {
	caught := task.Recover(f)
	if caught != nil {
		r.RaiseBug(where, caught.Value, caught.Stack)
	}
	return caught == nil
}

// Go is [Registry.Guard] in a new goroutine.
func (r *Registry) Go(where string, f func()) { go r.Guard(where, f) }

// RaiseBug raises an alarm about a fault in the PONA's own code.
func (r *Registry) RaiseBug(where, what, stack string) {
	text := fmt.Sprintf("internal error in %s: report the stack trace in the log (%.200s)", where, what)
	shouldLog := r.record(InternalError, text)
	if shouldLog {
		r.log.Error(text, "stack", stack)
	}
}

// Alarms returns those that stand now.
func (r *Registry) Alarms() []Alarm {
	r.mu.Lock()
	defer r.mu.Unlock()
	alarms := slices.Clone(r.standing)
	for c, latest := range r.events {
		if time.Since(latest.seen) < alarmFor {
			alarms = append(alarms, Alarm{names[c], latest.text})
		}
	}
	return alarms
}

// CopyCounters writes every counter into a map, under its name.
func (r *Registry) CopyCounters(into map[string]uint64) {
	for c, name := range names {
		into[name] = r.counts[c].Load()
	}
}
