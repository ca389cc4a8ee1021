package sipnet

import (
	"context"
	"fmt"
	"runtime/debug"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

// Supervise runs a named task in the background, until run returns or ctx ends.
// If run panics, the panic is reported and run is called again after a pause.
func (s *Stack) Supervise(ctx context.Context, name string, run func(context.Context)) {
	supervising, finish := context.WithCancel(ctx)
	t := task.Task{Name: name, Run: func(context.Context) error {
		crash := task.Recover(func() { run(ctx) })
		if crash == nil {
			finish()
			return nil
		}
		s.config.Crashed(crashText(name, crash))
		return crash // The supervisor logs it.
	}}
	go func() {
		defer finish()
		_ = task.NewSupervisor(s.config.Log).Run(supervising, t) // Only a critical task gives an error.
	}()
}

// Confine calls f. If f panics, the panic is reported under a name, and Confine returns.
func (s *Stack) Confine(name string, f func()) {
	crash := task.Recover(f)
	if crash != nil {
		s.ReportCrash(name, crash)
	}
}

// ReportCrash logs a recovered panic, and passes it to [Config.Crashed].
func (s *Stack) ReportCrash(name string, crash *task.Panic) {
	s.config.Log.Error("a task has crashed", "task", name, "panic", crash.Value, "stack", crash.Stack)
	s.config.Crashed(crashText(name, crash))
}

func crashText(name string, crash *task.Panic) string {
	return fmt.Sprintf("task %q has crashed: report the stack trace in the log (%.200s)", name, crash.Value)
}

// guardMessage is deferred wherever a peer's message is handled, so that no message can end the other calls.
// Anyone can send a message, so its panic counts as a malformed message and not as a crash.
func (s *Stack) guardMessage() {
	if cause := recover(); cause != nil {
		s.config.Malformed()
		s.config.Log.Error("a SIP message could not be handled", "cause", cause, "stack", string(debug.Stack()))
	}
}
