// Package follow hands a setting from a node's event loop to a task, and restarts the task's work when the setting
// changes. The event loop never waits for the task.
package follow

import (
	"context"
	"sync/atomic"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// Setting is a value that one goroutine sets and one task follows.
type Setting[T comparable] struct {
	current atomic.Pointer[T]
	changed nowait.Signal
}

// New returns a setting that has the zero value.
func New[T comparable]() *Setting[T] {
	s := &Setting[T]{changed: nowait.NewSignal()}
	s.current.Store(new(T))
	return s
}

// Set changes the value. It never waits.
func (s *Setting[T]) Set(value T) {
	if value != *s.current.Load() {
		s.current.Store(new(value))
		s.changed.Raise()
	}
}

// Run calls work with the current value, until ctx ends. When the value changes, Run ends work's context, waits for
// work to return, and calls it with the new value. If work panics, the task that ctx belongs to fails.
func (s *Setting[T]) Run(ctx context.Context, work func(context.Context, T)) {
	for ctx.Err() == nil {
		s.runUntilChanged(ctx, work)
	}
}

func (s *Setting[T]) runUntilChanged(ctx context.Context, work func(context.Context, T)) {
	var working task.Group
	defer working.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	value := *s.current.Load()
	working.Go(ctx, func() { work(ctx, value) })
	for s.changed.Await(ctx) {
		if *s.current.Load() != value {
			return
		}
	}
}
