package sdnotify

import "sync/atomic"

// Loop shows whether one goroutine is getting anywhere. It may wait for input for
// ever, but not spend long on one piece of work. The zero value is waiting.
type Loop struct {
	// turn is odd during work. Only the loop's own goroutine writes it.
	turn atomic.Uint32
}

// Work begins a piece of work.
func (l *Loop) Work() { l.turn.Store((l.turn.Load() + 2) | 1) }

// Wait begins a wait for input.
func (l *Loop) Wait() { l.turn.Store(l.turn.Load() &^ 1) }

// Watch follows one loop.
type Watch struct {
	name string
	loop *Loop
	seen uint32
}

// Watch gives the loop a name for the log.
func (l *Loop) Watch(name string) Watch { return Watch{name: name, loop: l} }

// stuck reports whether the loop is at the same piece of work as when last asked.
func (w *Watch) stuck() bool {
	before := w.seen
	w.seen = w.loop.turn.Load()
	return w.seen&1 == 1 && w.seen == before
}
