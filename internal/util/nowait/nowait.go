// Package nowait has non-blocking channel sends, and a wake-up signal that is built on them.
package nowait

// Send sends a value unless that would block, and reports whether it did.
func Send[T any](to chan<- T, value T) bool {
	select {
	case to <- value:
		return true
	default:
		return false
	}
}
