package topology

import "time"

// IdleInterval will do in place of [TickInterval] while the router is not [Router.Hurried].
const IdleInterval = closeProbe / 2

// Hurried reports whether anything is being repeated or waited for. A steady node is not, and lets its processor sleep.
func (r *Router) Hurried() bool {
	if !r.nextRequest.IsZero() || r.held != nil || len(r.sought) > 0 {
		return true
	}
	for _, p := range r.ports {
		if p.Up && p.repeat <= 2*IdleInterval {
			return true
		}
	}
	lately := func(t time.Time, within time.Duration) bool { return r.now.Sub(t) <= within+TickInterval }
	for _, n := range r.neighbours {
		if r.overdue(n) {
			return true
		}
		if lately(n.probes.missed, deadAfter) || n.probes.count < enoughProbes && lately(n.probes.sent, urgentProbe) || lately(n.claim.since, proofPatience) {
			return true
		}
	}
	return false
}
