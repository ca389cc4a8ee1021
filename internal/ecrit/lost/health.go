package lost

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

const (
	// holdDown is how long an unreachable server is tried last, so that not every query waits for its timeout.
	holdDown = time.Minute
	// failureLifetime is how long a failure is reported. It exceeds the longest time between two refreshes of a mapping.
	failureLifetime = 25 * time.Hour
	maxFailures     = 64
)

// serverHealth holds the latest failure of each URL and domain. Its lock guards the map, and is never held during I/O.
type serverHealth struct {
	mu       sync.Mutex
	failures map[string]failure
}

type failure struct {
	text string
	at   time.Time
	down bool // The server did not respond at all.
}

// record stores the result of an attempt. It ignores a failure if the caller had stopped waiting, since the server is
// not at fault.
func (h *serverHealth) record(ctx context.Context, key, name string, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err == nil {
		delete(h.failures, key)
	} else if ctx.Err() == nil {
		if h.failures == nil || len(h.failures) >= maxFailures {
			h.failures = map[string]failure{}
		}
		_, responded := errors.AsType[*Error](err)
		h.failures[key] = failure{fmt.Sprintf("%s: %v", name, err), time.Now(), !responded}
	}
}

func (h *serverHealth) isHeldDown(key string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.failures[key].down && time.Since(h.failures[key].at) < holdDown
}

// Failures returns a line for each server whose last attempt failed, with the cause.
func (h *serverHealth) Failures() (all []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, f := range h.failures {
		if time.Since(f.at) < failureLifetime {
			all = append(all, f.text)
		}
	}
	slices.Sort(all)
	return all
}
