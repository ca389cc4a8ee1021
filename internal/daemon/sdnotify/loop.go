package sdnotify

import "sync/atomic"

// Loop tracks the progress of one goroutine for the watchdog. The goroutine may wait for input indefinitely, but must
// not spend long on one piece of work. The zero value is in the waiting state.
type Loop struct {
	// turn increases with each piece of work, and is odd while the work lasts. Only the loop's own goroutine writes it.
	turn atomic.Uint32
}

// Work marks the start of a piece of work.
func (l *Loop) Work() { l.turn.Store((l.turn.Load() + 2) | 1) }

// Wait marks the start of a wait for input.
func (l *Loop) Wait() { l.turn.Store(l.turn.Load() &^ 1) }

// Watch is the watchdog's view of one loop.
type Watch struct {
	name string
	loop *Loop
	seen uint32
}

// Watch returns a watch on the loop. The name appears in the log if the loop gets stuck.
func (l *Loop) Watch(name string) Watch { return Watch{name: name, loop: l} }

// stuck reports whether the loop is at the same piece of work as when last asked.
func (w *Watch) stuck() bool {
	before := w.seen
	w.seen = w.loop.turn.Load()
	return w.seen&1 == 1 && w.seen == before
}
