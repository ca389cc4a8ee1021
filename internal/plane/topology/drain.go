package topology

import "slices"

// A draining PONA keeps advertising its route, with the Draining flag. Relays then leave it as they would for any
// better route, so no frame is lost and no loop forms.

// Drain sets whether this PONA asks relays to use another PONA.
func (r *Router) Drain(on bool) { r.drain = on }

// draining reports whether n leads to a draining PONA. The uplink's flag applies to every route to the same PONA.
// Otherwise the node would try each neighbour that has not yet received the flag.
func (r *Router) draining(n *neighbour) bool {
	up := r.uplink
	return n.hello.Draining || up != nil && up.hello.Draining && up.hello.Origin == n.hello.Origin && r.sendsHellos(up)
}

// homeClosed reports whether our home PONA is draining or its daemon is dead, as opposed to being unreachable. Another
// PONA then takes over its calls, so returning to it would move the calls twice.
func (r *Router) homeClosed() bool {
	return slices.ContainsFunc(r.neighbours, func(n *neighbour) bool {
		return n.hello.Origin == r.home && (n.hello.Draining && r.sendsHellos(n) || r.daemonDead(n) && r.alive(n))
	})
}
