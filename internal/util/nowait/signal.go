package nowait

import "context"

// Signal wakes one goroutine. However often it is raised before that goroutine looks, the goroutine wakes once.
// It is a channel, so that it can be a case of a select statement.
type Signal chan struct{}

// NewSignal returns a signal that has not been raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never waits.
func (s Signal) Raise() { Send(s, struct{}{}) }

// Await reports whether the signal was raised before ctx ended.
func (s Signal) Await(ctx context.Context) bool {
	select {
	case <-s:
		return true
	case <-ctx.Done():
		return false
	}
}
