// Package task runs a daemon's long-lived goroutines, so that a fault in an optional feature cannot stop a call.
//
// A daemon is a list of named tasks under a [Supervisor]. If a critical task fails, the daemon ends with
// that error, and the service manager starts it again. If an optional task panics or returns an error, the
// supervisor logs that, raises an alarm, and runs the task again after a pause.
//
// # Rules for a task
//
//   - Acquire resources, such as listeners, inside Run, and release them with defer. Run may be called again.
//   - Start goroutines with [Go] or a [Group], never with a go statement. A panic in a goroutine that a
//     go statement started ends the process.
//   - Unlock with defer any mutex that other tasks take. A panic would otherwise leave it locked.
//   - Return soon after the context ends. The supervisor does not start a task again until it has returned.
package task

import (
	"context"
	"fmt"
	"runtime/debug"
	"sync"
	"time"
)

// Task is one long-lived piece of a daemon's work.
type Task struct {
	// Name appears in logs and alarms, as in "feed nws".
	Name string
	// Critical is set for a task that calls depend on. Its failure ends the daemon.
	Critical bool
	// CallsReady is set if Run calls [Ready] once it has acquired its resources.
	CallsReady bool
	// Run works until the context ends. A task that returns nil earlier has finished, and is not run again.
	// The error of an optional task is the text of its alarm, so it should say what no longer works.
	Run func(context.Context) error
}

// Loop adapts a function that cannot fail to [Task.Run].
func Loop(run func(context.Context)) func(context.Context) error {
	return func(ctx context.Context) error {
		run(ctx)
		return nil
	}
}

// Every makes a [Task.Run] that calls f at an interval.
func Every(interval time.Duration, f func(context.Context)) func(context.Context) error {
	return func(ctx context.Context) error {
		for ticks := time.Tick(interval); ; {
			select {
			case <-ctx.Done():
				return nil
			case <-ticks:
				f(ctx)
			}
		}
	}
}

// Panic is a panic that was recovered.
type Panic struct {
	Value string
	Stack string
}

func (p *Panic) Error() string { return "panic: " + p.Value }

// Recover runs f, and returns its panic, or nil if there was none.
func Recover(f func()) (caught *Panic) {
	defer func() {
		if value := recover(); value != nil {
			caught = &Panic{Value: fmt.Sprint(value), Stack: string(debug.Stack())}
		}
	}()
	f()
	return nil
}

// Ready says that the task that ctx belongs to has acquired its resources.
// That ends the alarm about an earlier failure to start.
func Ready(ctx context.Context) {
	if a := attemptOf(ctx); a != nil {
		a.ready()
	}
}

// Go runs f in a new goroutine. If f panics, the task that ctx belongs to fails, and its context ends.
// Outside a task, Go is a plain go statement.
func Go(ctx context.Context, f func()) {
	go guard(ctx, f)
}

func guard(ctx context.Context, f func()) {
	a := attemptOf(ctx)
	if a == nil {
		f()
		return
	}
	caught := Recover(f)
	if caught != nil {
		a.fail(caught)
	}
}

// Group is a [sync.WaitGroup] whose goroutines behave like those of [Go]. The zero value is ready for use.
type Group struct{ running sync.WaitGroup }

// Go runs f in a new goroutine, which [Group.Wait] waits for.
func (g *Group) Go(ctx context.Context, f func()) {
	g.running.Go(func() { guard(ctx, f) })
}

// Wait returns once all of the group's goroutines have ended.
func (g *Group) Wait() { g.running.Wait() }

// RunAll runs tasks from within a task, such as one for each peer, and returns once all have ended.
// Each is restarted on its own, and has its own alarm at the supervisor that ctx belongs to.
// Outside a task, the failures go to the default logger.
func RunAll(ctx context.Context, tasks ...Task) {
	supervisor := NewSupervisor(nil)
	if a := attemptOf(ctx); a != nil {
		supervisor = a.supervisor
	}
	var running sync.WaitGroup
	for _, t := range tasks {
		running.Go(func() { supervisor.supervise(ctx, t, func() {}) })
	}
	running.Wait()
}
