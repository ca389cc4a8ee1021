package call

import (
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/util/ratelimit"
)

const (
	// A port may have callsPerFreeSlot calls for each slot that is still free. So one port alone can fill
	// four fifths of the PONA, busy ports end up equal, and some slots are always left (Choudhury and
	// Hahne's dynamic threshold). No real call is ever cut off to make room.
	callsPerFreeSlot = 4
	// A source may start redialBurst calls at once, and then one in each redialInterval.
	redialBurst, redialInterval = 30, time.Second
)

// ingressPort is the port nearest the caller that the PONA can verify.
type ingressPort struct {
	node chain.MAC
	port uint16
}

// source is who a call counts against. The terminal's MAC may be unverified,
// but it tells apart the callers behind an unenrolled access point.
type source struct {
	ingressPort
	terminal chain.MAC
	// forTexts counts texts apart from calls. Otherwise texts that no PSAP takes would keep their sender's call queued.
	forTexts bool
}

// sourceOf takes a chain, and how many of its hops are verified. The newest hop is the PONA's own, and always counts.
func sourceOf(hops chain.Chain, verified int) source {
	last := hops.Hop(max(verified, 1) - 1)
	return source{ingressPort: ingressPort{last.Node, last.Port}, terminal: hops.Hop(hops.Len() - 1).Source}
}

// slot is one call's share of the PONA's capacity.
type slot struct {
	source
	// preempt is set for a test, and is called when a real call has taken its slot. It must not wait.
	preempt func()
	taken   bool
}

// slots decides which calls may start. It has no clock, and is safe for concurrent use.
type slots struct {
	mu       sync.Mutex
	total    int
	tests    []*slot
	byPort   tally[ingressPort]
	bySource tally[source]
	redials  ratelimit.Keyed[source]
}

// obstacle reports whether a limit keeps a call from starting now. If so, it returns the counter for that limit.
func (p *slots) obstacle(from source, limits Limits) (limit health.Counter, blocked bool) {
	if p.bySource[from] >= limits.CallsPerSource {
		return health.WaitedForSource, true
	}
	free, ofPort := limits.Calls-p.total, p.byPort[from.ingressPort]
	portIsFull := ofPort > 0 && ofPort >= callsPerFreeSlot*(free-1)
	return health.WaitedForCapacity, free <= 0 || portIsFull
}

// mayTake is false if [slots.take] is sure to fail.
func (p *slots) mayTake(from source, limits Limits) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	_, blocked := p.obstacle(from, limits)
	return !blocked || len(p.tests) > 0
}

// take claims a slot, and pre-empts tests if a real call needs that. If it fails, it returns the counter of the limit in the way.
func (p *slots) take(now time.Time, wanted *slot, limits Limits) (limit health.Counter, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	from, isTest := wanted.source, wanted.preempt != nil
	burst := redialBurst * redialInterval
	if isTest {
		burst /= 2 // Tests must not use up all of a caller's calls.
	}
	if p.redials.Owed(now, from) >= burst {
		return health.WaitedForSource, false
	}
	for {
		limit, blocked := p.obstacle(from, limits)
		if !blocked {
			break
		}
		at := slices.IndexFunc(p.tests, func(test *slot) bool { return limit == health.WaitedForCapacity || test.source == from })
		if at < 0 || isTest {
			return limit, false
		}
		test := p.tests[at]
		p.vacate(test)
		test.preempt()
	}
	p.redials.Take(now, from, redialBurst, redialInterval)
	p.occupy(wanted)
	return 0, true
}

// force gives a slot to a call that is under way already, whatever the limits.
func (p *slots) force(s *slot) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.occupy(s)
}

// release frees a slot. The slot may be nil, or free already.
func (p *slots) release(s *slot) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s != nil && s.taken {
		p.vacate(s)
	}
}

func (p *slots) occupy(s *slot) {
	s.taken = true
	if s.preempt != nil {
		p.tests = append(p.tests, s)
	}
	p.count(s.source, 1)
}

func (p *slots) vacate(s *slot) {
	s.taken = false
	p.tests = slices.DeleteFunc(p.tests, func(test *slot) bool { return test == s })
	p.count(s.source, -1)
}

func (p *slots) count(from source, n int) {
	p.total += n
	p.byPort.add(from.ingressPort, n)
	p.bySource.add(from, n)
}
