// Package nowait sends on channels for goroutines that must not wait.
package nowait

// Send reports whether there was room for the value.
func Send[T any](to chan<- T, value T) bool {
	select {
	case to <- value:
		return true
	default:
		return false
	}
}

// Wake leaves one signal in each channel, however often it is called. The channels need a buffer of one.
func Wake(channels ...chan struct{}) {
	for _, c := range channels {
		Send(c, struct{}{})
	}
}
