package gateway

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/util/ratelimit"
)

const (
	// One source may have so many calls at once, as many texts on their way, and so many lines with those that wait for a callback.
	callsPerSource, linesPerSource = 8, 16
	maxLines                       = 4096
	// Callers whose addresses may be forged have half of the lines between them.
	maxForgeable = maxLines / 2
	maxBudgets   = 1 << 16
)

var (
	messageRate  = rate{gap: 20 * time.Millisecond, burst: 100}
	diallingRate = rate{gap: time.Second, burst: 30} // as at the PONA
	// forgeableRate is for all such callers together, since a forger has any number of addresses.
	forgeableRate = rate{gap: 200 * time.Millisecond, burst: 200}
)

type rate struct {
	gap   time.Duration
	burst int
}

// budget allows each source a burst, and then one in each gap. It has no clock.
type budget[K comparable] struct {
	rate
	mu      sync.Mutex
	buckets map[K]ratelimit.Bucket
}

func (b *budget[K]) spend(now time.Time, source K) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	own := b.buckets[source]
	if !own.Take(now, b.burst, b.gap) {
		return false
	}
	if len(b.buckets) >= maxBudgets {
		maps.DeleteFunc(b.buckets, func(_ K, other ratelimit.Bucket) bool { return other.Owed(now) <= b.gap })
		if len(b.buckets) >= maxBudgets/2 {
			clear(b.buckets)
		}
	}
	if b.buckets == nil {
		b.buckets = map[K]ratelimit.Bucket{}
	}
	b.buckets[source] = own
	return true
}

// dialling limits new calls.
type dialling struct {
	each      budget[chain.MAC]
	forgeable budget[struct{}]
}

func newDialling() *dialling {
	return &dialling{budget[chain.MAC]{rate: diallingRate}, budget[struct{}]{rate: forgeableRate}}
}

func (d *dialling) spend(now time.Time, c caller) bool {
	return d.each.spend(now, c.Source) && (!c.forgeable() || d.forgeable.spend(now, struct{}{}))
}

// room says whether a caller may have another line, and which must go for that. No call is ever cut off.
func room(lines []*line, c caller) (evict *line, ok bool) {
	own := slices.DeleteFunc(slices.Clone(lines), func(l *line) bool { return l.caller.Source != c.Source })
	forgeable := slices.DeleteFunc(slices.Clone(lines), func(l *line) bool { return !l.caller.forgeable() })
	idle := func(l *line) bool { return !l.busy.Load() }
	apart := func(l *line) bool { return idle(l) || l.caller.Posted != c.Posted }
	if len(slices.DeleteFunc(slices.Clone(own), apart)) >= callsPerSource {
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
	// A callback is likelier for a caller whom the PSAP has spoken to.
	at := slices.IndexFunc(candidates, func(l *line) bool { return idle(l) && !l.answered.Load() })
	if at < 0 {
		at = slices.IndexFunc(candidates, idle)
	}
	if at < 0 {
		return nil, false
	}
	return candidates[at], true
}
