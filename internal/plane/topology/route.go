package topology

import (
	"cmp"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
)

const (
	// maxRank leaves room in a chain for the PONA's own hop.
	maxRank = chain.MaxHops - 1
	// Beyond deepRank, fewer hops matter more than cost or staying with the home PONA. Otherwise the chain could be
	// full before it reached relays that have no other route.
	deepRank = 10
	// switchMargin is how much shorter a route must be to replace a working one.
	switchMargin = wireCost / 2
	// homeHoldTime is how long a node waits for its home PONA before it adopts another. An unenrolled node waits as
	// long for its site.
	homeHoldTime = 3 * time.Second
)

// route is the state of route selection.
type route struct {
	uplink, standby, detour *neighbour
	// newest and lowest are the feasibility distance: the best route that we have ever advertised (RFC 8966 §3.5.1).
	newest link.Announcement
	lowest uint16
	floor  uint64 // the highest sequence that an earlier process may have advertised

	home    chain.MAC // the PONA that holds our terminals' calls
	atHome  time.Time
	routed  time.Time // when we last had a live route
	started time.Time
	requests
	saveState
}

// resume initializes the route from the Memory of an earlier process.
func (r *Router) resume() {
	r.started, r.routed, r.raised = r.now, r.now, r.now
	// The earlier feasibility distance is lost, so only the old uplink is feasible until the sequence passes the floor.
	r.newest, r.floor = r.config.Memory.Newest, r.config.Memory.Newest.Sequence+1
	if credentials := r.config.Credentials; credentials != nil && r.newest.Site.Signing != credentials.Site.Signing {
		r.newest = link.Announcement{}
	}
	if r.config.Secret != nil {
		r.newest = link.Announcement{Origin: r.config.Node, Sequence: r.newest.Sequence + 1, Site: r.config.Credentials.Site}
		r.originate()
		return
	}
	if peer := cmp.Or(r.config.Fixed, r.config.Memory.Uplink); peer != (Peer{}) {
		r.uplink = r.add(peer)
	}
	r.choose()
}

// feasible reports whether n cannot be routing through us. Staying with the
// uplink changes no path, and so makes no loop whatever it advertises.
func (r *Router) feasible(n *neighbour) bool {
	a := n.hello
	if n == r.uplink || a.Announcement.Site.Signing != r.newest.Site.Signing {
		return true
	}
	return a.Sequence > r.floor && (a.Sequence > r.newest.Sequence || a.Sequence == r.newest.Sequence && a.Metric < r.lowest)
}

// usable reports whether n has a working route. It does not check for loops.
func (r *Router) usable(n *neighbour) bool {
	if !n.hello.Routes() || n.hello.Rank >= maxRank || !r.alive(n) || n.probes.offer.Rank == link.NoRank && !r.sendsHellos(n) {
		return false
	}
	if r.daemonDead(n) {
		return false // A PONA's datapath cannot take calls without its daemon.
	}
	if known := r.newest.Site.Signing; n.hello.Announcement.Site.Signing != known {
		return r.newest == link.Announcement{} || r.now.Sub(r.routed) > homeHoldTime
	}
	return n.authenticated || n == r.uplink || r.now.Before(n.freshUntil)
}

// preference ranks a neighbour by the criteria that outweigh any metric. Higher is better.
func (r *Router) preference(n *neighbour) int {
	if n == nil || !n.hello.Routes() {
		return 0
	}
	preference := appendBits(0, n.authenticated && n.hello.Trusted, n.authenticated, r.now.Before(n.freshUntil))
	// After authentication and freshness come the hops left for nodes below us, then not draining, then the home PONA.
	room := maxRank - min(max(int(n.hello.Rank)+1, deepRank), maxRank)
	return appendBits(preference*maxRank+room, !r.draining(n), n.hello.Origin == r.home)
}

// appendBits appends one bit to a preference for each criterion, the most significant first.
func appendBits(preference int, criteria ...bool) int {
	for _, met := range criteria {
		preference <<= 1
		if met {
			preference++
		}
	}
	return preference
}

func (r *Router) metric(n *neighbour) int { return int(n.hello.Metric) + r.cost(n) }

// better reports whether a is to be preferred to b, which may be nil.
func (r *Router) better(a, b *neighbour) bool {
	if b == nil {
		return true
	}
	if a, b := r.preference(a), r.preference(b); a != b {
		return a > b
	}
	if a == r.uplink {
		return !r.better(b, a)
	}
	if b == r.uplink {
		return a.probes.count >= enoughProbes && r.metric(a)+switchMargin <= r.metric(b)
	}
	return r.metric(a) < r.metric(b)
}

// best returns the best usable neighbour that among selects, or nil.
func (r *Router) best(among func(*neighbour) bool) (best *neighbour) {
	for _, n := range r.neighbours {
		if among(n) && r.usable(n) && r.better(n, best) {
			best = n
		}
	}
	return best
}

// choose selects a relay's uplink, standby and detour, and updates its advert and its state.
func (r *Router) choose() {
	var parent *neighbour
	if r.config.Fixed != (Peer{}) {
		parent = r.fixedParent()
	} else {
		parent = r.best(r.feasible)
		if parent != nil {
			r.uplink = parent
		}
		r.standby = r.best(func(n *neighbour) bool { return n != r.uplink && r.feasible(n) })
		r.chooseDetour()
		r.requestIfStarved(parent)
	}
	r.rememberUplink()
	advert, announcement := r.routeVia(parent)
	r.advertiseWhenSaved(advert, announcement)
	r.output.State = r.state(advert, announcement)
}

// fixedParent returns the neighbour whose hellos come from the static next hop, or nil if that has no working route.
func (r *Router) fixedParent() *neighbour {
	if !r.alive(r.uplink) {
		return nil
	}
	for _, n := range r.neighbours {
		isNextHop := n.peer.Port == r.uplink.peer.Port && n.hello.Node == r.uplink.probes.offer.Node
		hasRoute := n.hello.Routes() && n.hello.Rank < maxRank
		if isNextHop && hasRoute && (n == r.uplink || r.sendsHellos(n)) && !r.daemonDead(n) {
			return n
		}
	}
	return nil
}

// routeVia adopts the parent's route, and returns what to advertise.
func (r *Router) routeVia(parent *neighbour) (link.Advert, link.Announcement) {
	if parent == nil {
		return link.Advert{Rank: link.NoRank, Metric: link.Unreachable}, link.Announcement{}
	}
	announcement := parent.hello.Announcement
	metric := uint16(min(int(parent.hello.Metric)+r.cost(r.uplink), link.Unreachable-1))
	switch {
	case announcement.Site.Signing != r.newest.Site.Signing, announcement.Sequence > r.newest.Sequence:
		r.raise(announcement, metric)
	case announcement.Sequence == r.newest.Sequence:
		r.lowest = min(r.lowest, metric)
	}
	// Just after a start, the first PONA heard may not be the nearest, so it does not become home yet. The saved uplink
	// is an exception: after a restart, the calls are still at its PONA.
	settled := r.now.Sub(r.started) > homeHoldTime || r.uplink.peer == r.config.Memory.Uplink
	r.routed = r.now
	if settled && (announcement.Origin == r.home || r.now.Sub(r.atHome) > homeHoldTime || r.homeClosed()) {
		r.home, r.atHome = announcement.Origin, r.now
	}
	trusted := parent.authenticated && parent.hello.Trusted
	return link.Advert{Rank: parent.hello.Rank + 1, Metric: metric, Trusted: trusted, Draining: parent.hello.Draining}, announcement
}

func (r *Router) state(advert link.Advert, announcement link.Announcement) State {
	s := State{Rank: advert.Rank, Origin: announcement.Origin, Trusted: advert.Trusted, SiteKey: r.newest.Site.Sealing, Draining: advert.Draining}
	credentials := r.config.Credentials
	if r.standby != nil {
		s.Standby = r.standby.peer
	}
	if r.detour != nil && advert.Rank != link.NoRank {
		s.Detour = r.detour.peer
	}
	if n := r.uplink; n != nil {
		s.Uplink = n.peer
		// Even without a hello from its daemon, the uplink's probe replies show that it has a route. But a PONA that
		// should have sent a hello by now has no daemon to take calls.
		offer := n.probes.offer
		daemonDead := offer.Rank == 0 && r.config.Fixed == (Peer{}) && r.now.Sub(r.started) > helloTimeout
		if n.heard.IsZero() && s.Rank == link.NoRank && r.alive(n) && offer.Rank < maxRank && !daemonDead {
			s.Rank = offer.Rank + 1
			if credentials == nil {
				s.SiteKey = offer.SiteKey
			}
		}
	}
	if credentials != nil {
		s.SiteKey = cmp.Or(s.SiteKey, credentials.Site.Sealing)
	}
	return s
}
