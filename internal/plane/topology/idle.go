package topology

import "time"

// IdleInterval may replace [TickInterval] while [Router.NeedsFastTicks] is false.
const IdleInterval = activeProbeInterval / 2

// NeedsFastTicks reports whether a retransmission or a short timeout is pending. If none is, the node can tick less often and
// let its processor sleep.
func (r *Router) NeedsFastTicks() bool {
	if !r.nextRequest.IsZero() || r.held != nil || len(r.pageQueue) > 0 {
		return true
	}
	for _, p := range r.ports {
		if p.Up && p.repeat <= 2*IdleInterval {
			return true
		}
	}
	recent := func(t time.Time, within time.Duration) bool { return r.now.Sub(t) <= within+TickInterval }
	for _, n := range r.neighbours {
		if r.overdue(n) {
			return true
		}
		probeMissed := recent(n.probes.missed, deadAfter)
		measuring := n.probes.count < enoughProbes && recent(n.probes.sent, fastProbeInterval)
		if probeMissed || measuring || recent(n.pendingAuth.since, proofTimeout) {
			return true
		}
	}
	return false
}
