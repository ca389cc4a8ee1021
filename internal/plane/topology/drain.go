package topology

import "slices"

// A draining PONA keeps its route, and only marks it. Relays then leave it as
// they would for any better way, so no frame is lost and no loop is made.

// Drain sets whether a PONA asks relays to use another.
func (r *Router) Drain(on bool) { r.drain = on }

// draining reports whether n leads to a draining PONA. The uplink's word holds
// for all ways to its PONA, or we would try each that has yet to hear the news.
func (r *Router) draining(n *neighbour) bool {
	up := r.uplink
	return n.hello.Draining || up != nil && up.hello.Draining && up.hello.Origin == n.hello.Origin && r.speaking(up)
}

// homeClosed reports whether our PONA has given up its calls, as opposed to being
// out of reach. Another takes them over, so going back would move them twice.
func (r *Router) homeClosed() bool {
	return slices.ContainsFunc(r.neighbours, func(n *neighbour) bool {
		return n.hello.Origin == r.home && (n.hello.Draining && r.speaking(n) || r.deserted(n) && r.alive(n))
	})
}
