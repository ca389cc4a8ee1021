package task

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"
)

const (
	// The pause before a restart doubles from firstPause to longestPause while a task keeps failing.
	firstPause, longestPause = 250 * time.Millisecond, 30 * time.Second
	// A task that has run for stableAfter has recovered: its pause starts over, and its error is no alarm any more.
	stableAfter = 30 * time.Second
	// panicAlarmFor is how long the alarm about a panic stands, so that an operator can see it after the restart.
	panicAlarmFor = 15 * time.Minute
	// readyTimeout bounds the wait for a task that neither becomes ready nor fails.
	readyTimeout = 2 * time.Second
	// stopTimeout bounds the wait for tasks at shutdown. Calls are silent until the next process has started.
	stopTimeout = 3 * time.Second
)

// Supervisor runs tasks. It is safe for concurrent use, but Start must not be called once Stop has been.
type Supervisor struct {
	log     *slog.Logger
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	failed  chan struct{}

	mu      sync.Mutex
	tasks   []*state
	failure error // of the first critical task that failed
}

// state is what the supervisor knows of one task. The supervisor's lock guards it.
type state struct {
	name      string
	lastError string // empty once the task has recovered
	lastPanic string
	panicked  time.Time
}

// Alarm says that an optional task has failed.
type Alarm struct{ Task, Text string }

// NewSupervisor returns a supervisor with no tasks. A nil logger stands for the default one.
func NewSupervisor(log *slog.Logger) *Supervisor {
	s := &Supervisor{log: cmp.Or(log, slog.Default()), failed: make(chan struct{})}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

// Start starts tasks. It returns once each task that calls [Ready] has done so, or has failed.
func (s *Supervisor) Start(tasks ...Task) {
	waiting, stopWaiting := context.WithTimeout(s.ctx, readyTimeout)
	defer stopWaiting()
	var starting []chan struct{}
	for _, t := range tasks {
		started := make(chan struct{})
		if t.CallsReady {
			starting = append(starting, started)
		}
		s.running.Go(func() { s.supervise(s.ctx, t, sync.OnceFunc(func() { close(started) })) })
	}
	for _, started := range starting {
		select {
		case <-started:
		case <-waiting.Done():
		}
	}
}

// Failed is closed when a critical task has failed. The other tasks go on until [Supervisor.Stop].
func (s *Supervisor) Failed() <-chan struct{} { return s.failed }

// Stop ends all tasks and waits for them. It returns the error of the critical task that failed, if one did.
func (s *Supervisor) Stop() error {
	s.cancel()
	stopped := make(chan struct{})
	go func() {
		s.running.Wait()
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-time.After(stopTimeout):
		s.log.Warn("stopping without waiting any longer", "tasks", s.Names())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failure
}

// Run starts tasks, and stops them when ctx ends or a critical one fails.
func (s *Supervisor) Run(ctx context.Context, tasks ...Task) error {
	s.Start(tasks...)
	select {
	case <-ctx.Done():
	case <-s.failed:
	}
	return s.Stop()
}

// Names returns the sorted names of the tasks that are running, or waiting to be restarted.
func (s *Supervisor) Names() (names []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.tasks {
		names = append(names, t.name)
	}
	slices.Sort(names)
	return names
}

// Alarms returns those of the optional tasks that are failing, or have panicked lately.
func (s *Supervisor) Alarms() (alarms []Alarm) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.tasks {
		if t.lastError != "" {
			alarms = append(alarms, Alarm{t.name, t.lastError})
		}
		if t.lastPanic != "" && time.Since(t.panicked) < panicAlarmFor {
			text := fmt.Sprintf("task %q has crashed and is restarted automatically: report the stack trace in the log (%.200s)", t.name, t.lastPanic)
			alarms = append(alarms, Alarm{t.name, text})
		}
	}
	slices.SortStableFunc(alarms, func(a, b Alarm) int { return cmp.Compare(a.Task, b.Task) })
	return alarms
}

func (s *Supervisor) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

// supervise runs a task until it has finished, or ctx ends. It calls started when the task is ready or has failed.
func (s *Supervisor) supervise(ctx context.Context, t Task, started func()) {
	known := &state{name: t.Name}
	s.locked(func() { s.tasks = append(s.tasks, known) })
	defer s.locked(func() { s.tasks = slices.DeleteFunc(s.tasks, func(other *state) bool { return other == known }) })
	defer started()
	pause := firstPause
	for ctx.Err() == nil {
		began := time.Now()
		a := &attempt{supervisor: s, task: t, state: known, started: started}
		failed := a.run(ctx)
		if !failed || t.Critical {
			return
		}
		if time.Since(began) >= stableAfter {
			pause = firstPause
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
		pause = min(2*pause, longestPause)
	}
}

// attempt is one call of a task's Run, with the goroutines that it has started.
type attempt struct {
	supervisor *Supervisor
	task       Task
	state      *state
	started    func()
	cancel     context.CancelFunc
	failed     bool // guarded by the supervisor's lock
}

type attemptKey struct{}

func attemptOf(ctx context.Context) *attempt {
	a, _ := ctx.Value(attemptKey{}).(*attempt)
	return a
}

// run reports whether the attempt has failed.
func (a *attempt) run(parent context.Context) (failed bool) {
	ctx, cancel := context.WithCancel(context.WithValue(parent, attemptKey{}, a))
	defer cancel()
	a.cancel = cancel
	stable := time.AfterFunc(stableAfter, a.ready)
	defer stable.Stop()
	guard(ctx, func() {
		err := a.task.Run(ctx)
		if err != nil && ctx.Err() == nil { // An error that follows the end of the context is only its consequence.
			a.fail(err)
		}
	})
	a.supervisor.locked(func() { failed = a.failed })
	return failed
}

func (a *attempt) ready() {
	a.supervisor.locked(func() {
		if !a.failed {
			a.state.lastError = ""
		}
	})
	a.started()
}

// fail records a failure at once, because a task whose goroutine has died may never return.
func (a *attempt) fail(err error) {
	defer a.started()
	defer a.cancel()
	s := a.supervisor
	crash, crashed := errors.AsType[*Panic](err)
	if crashed {
		s.log.Error("a task has crashed", "task", a.task.Name, "panic", crash.Value, "stack", crash.Stack)
	}
	isNews := false
	s.locked(func() {
		a.failed = true
		switch {
		case a.task.Critical && s.failure == nil:
			s.failure = fmt.Errorf("%s: %w", a.task.Name, err)
			close(s.failed)
		case a.task.Critical:
		case crashed:
			a.state.lastPanic, a.state.panicked = crash.Value, time.Now()
		default:
			isNews = a.state.lastError != err.Error()
			a.state.lastError = err.Error()
		}
	})
	if isNews {
		s.log.Warn(err.Error(), "task", a.task.Name)
	}
}
