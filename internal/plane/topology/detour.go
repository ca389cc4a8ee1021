package topology

import (
	"slices"

	"github.com/emsvc/emsvc/chain"
)

// The detour is a next hop towards a second PONA. When our PONA has no free call slot, the caller marks its frames, and
// marked frames take the detour. All other frames use the uplink. The detour leads to a different PONA than ours, so
// its route cannot pass through this node.

// leadsToOtherPONA reports whether n has a route to another PONA of our site, and is at least as trusted as the uplink.
func (r *Router) leadsToOtherPONA(n *neighbour) bool {
	up := r.uplink
	return up != nil && up.hello.Routes() && n.hello.Routes() &&
		n.hello.Announcement.Site.Signing == up.hello.Announcement.Site.Signing &&
		chain.MarkOf(n.hello.Origin) != chain.MarkOf(up.hello.Origin) &&
		(n.authenticated || !up.authenticated) && (n.hello.Trusted || !up.authenticated || !up.hello.Trusted)
}

// chooseDetour selects the detour. It stays with one PONA as long as possible, because that PONA has the detoured
// calls.
func (r *Router) chooseDetour() {
	was := r.detour
	if was != nil && slices.Contains(r.neighbours, was) && r.leadsToOtherPONA(was) && r.usable(was) {
		return
	}
	r.detour = r.best(func(n *neighbour) bool {
		return was != nil && n.hello.Origin == was.hello.Origin && r.leadsToOtherPONA(n)
	})
	if r.detour == nil {
		r.detour = r.best(r.leadsToOtherPONA)
	}
}
