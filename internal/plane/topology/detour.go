package topology

import (
	"slices"

	"github.com/emsvc/emsvc/chain"
)

// A caller for whom our PONA has no room marks its frames, and those take the detour. All other
// frames keep their way. The detour's PONA is not ours, so its route cannot pass through us.

// leadsElsewhere reports whether n has a route to another PONA of our site, and is trusted as far as the uplink.
func (r *Router) leadsElsewhere(n *neighbour) bool {
	up := r.uplink
	return up != nil && up.hello.Routes() && n.hello.Routes() &&
		n.hello.Announcement.Site.Signing == up.hello.Announcement.Site.Signing &&
		chain.MarkOf(n.hello.Origin) != chain.MarkOf(up.hello.Origin) &&
		(n.vouched || !up.vouched) && (n.hello.Trusted || !up.vouched || !up.hello.Trusted)
}

// chooseDetour keeps to one PONA for as long as it can, since that has the calls which went there.
func (r *Router) chooseDetour() {
	was := r.detour
	if was != nil && slices.Contains(r.neighbours, was) && r.leadsElsewhere(was) && r.usable(was) {
		return
	}
	r.detour = r.best(func(n *neighbour) bool {
		return was != nil && n.hello.Origin == was.hello.Origin && r.leadsElsewhere(n)
	})
	if r.detour == nil {
		r.detour = r.best(r.leadsElsewhere)
	}
}
