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
	// benched is how long a server that is down goes to the back, so that each query does not wait for it.
	benched = time.Minute
	// remembered outlasts the longest time between two refreshes of a mapping that is in use.
	remembered  = 25 * time.Hour
	maxFailures = 64
)

// health is what went wrong last with each URL and domain.
type health struct {
	mu       sync.Mutex
	failures map[string]failure
}

type failure struct {
	text string
	at   time.Time
	down bool
}

// note does not blame a server for a caller that stopped waiting.
func (h *health) note(ctx context.Context, key, name string, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err == nil {
		delete(h.failures, key)
	} else if ctx.Err() == nil {
		if h.failures == nil || len(h.failures) >= maxFailures {
			h.failures = map[string]failure{}
		}
		_, alive := errors.AsType[*Error](err)
		h.failures[key] = failure{fmt.Sprintf("%s: %v", name, err), time.Now(), !alive}
	}
}

func (h *health) isBenched(key string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.failures[key].down && time.Since(h.failures[key].at) < benched
}

// Failures names each server whose last try failed, with the cause.
func (h *health) Failures() (all []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, f := range h.failures {
		if time.Since(f.at) < remembered {
			all = append(all, f.text)
		}
	}
	slices.Sort(all)
	return all
}
