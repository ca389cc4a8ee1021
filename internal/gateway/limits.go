package gateway

import (
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/util/ratelimit"
)

const (
	// callsPerSource is how many calls one source may have at once. It may have as many undelivered texts besides.
	callsPerSource = 8
	// linesPerSource and maxLines also count the lines that wait for a callback.
	linesPerSource, maxLines = 16, 4096
	// maxForgeable is how many lines the callers whose addresses may be forged can have between them.
	maxForgeable = maxLines / 2
)

var (
	messageRate = rate{gap: 20 * time.Millisecond, burst: 100}
	callRate    = rate{gap: time.Second, burst: 30} // as at the PONA
	// forgeableRate is shared by all callers whose addresses may be forged, since a forger has any number of addresses.
	forgeableRate = rate{gap: 200 * time.Millisecond, burst: 200}
)

// rate allows a burst, and then one in each gap.
type rate struct {
	gap   time.Duration
	burst int
}

// limiter applies one rate to each source. It is safe for concurrent use.
type limiter[K comparable] struct {
	rate
	mu      sync.Mutex
	sources ratelimit.Keyed[K]
}

func (l *limiter[K]) allow(now time.Time, source K) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.sources.Take(now, source, l.burst, l.gap)
}

// callLimiter limits the rate of new calls and texts.
type callLimiter struct {
	each      limiter[chain.MAC]
	forgeable limiter[struct{}]
}

func newCallLimiter() *callLimiter {
	return &callLimiter{limiter[chain.MAC]{rate: callRate}, limiter[struct{}]{rate: forgeableRate}}
}

func (l *callLimiter) allow(now time.Time, c Caller) bool {
	return l.each.allow(now, c.Source) && (!c.forgeable() || l.forgeable.allow(now, struct{}{}))
}

// findRoom reports whether a caller may have another line, and which idle line must be evicted for that. No call is ever cut off.
func findRoom(lines []*line, c Caller) (evict *line, ok bool) {
	own := filter(lines, func(l *line) bool { return l.caller.Source == c.Source })
	forgeable := filter(lines, func(l *line) bool { return l.caller.forgeable() })
	ownOfThisKind := filter(own, func(l *line) bool { return l.busy() && l.caller.TextOnly == c.TextOnly })
	if len(ownOfThisKind) >= callsPerSource {
		return nil, false
	}
	candidates := lines
	switch {
	case len(own) >= linesPerSource:
		candidates = own
	case c.forgeable() && len(forgeable) >= maxForgeable:
		candidates = forgeable
	case len(lines) < maxLines:
		return nil, true
	}
	idle := filter(candidates, func(l *line) bool { return !l.busy() })
	if len(idle) == 0 {
		return nil, false
	}
	// Unanswered calls go first, because a callback is likelier for a caller whom the PSAP has spoken to.
	if at := slices.IndexFunc(idle, func(l *line) bool { return !l.wasAnswered.Load() }); at >= 0 {
		return idle[at], true
	}
	return idle[0], true
}

func filter(lines []*line, keep func(*line) bool) (kept []*line) {
	for _, l := range lines {
		if keep(l) {
			kept = append(kept, l)
		}
	}
	return kept
}
