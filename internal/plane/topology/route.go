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
	// Beyond deepRank fewer hops matter more than cost or loyalty, or the chain
	// would be full before it reached relays that have no other way.
	deepRank = 10
	// switchMargin is how much shorter a route must be to replace a working one.
	switchMargin = wireCost / 2
	// loyalty is how long a node waits for its own PONA, or without keys for its
	// own site, before it thinks of itself as another's.
	loyalty = 3 * time.Second
)

type route struct {
	uplink, standby, detour *neighbour
	// The feasibility distance: the best that we have ever advertised (RFC 8966 §3.5.1).
	newest link.Announcement
	lowest uint16
	floor  uint64 // the highest sequence that an earlier process may have advertised

	home    chain.MAC // the PONA that holds our terminals' calls
	atHome  time.Time
	routed  time.Time // when we last had a live route
	started time.Time
	requests
	saving
}

func (r *Router) resume() {
	r.started, r.routed, r.raised = r.now, r.now, r.now
	// We do not know how low we went before, so only the old uplink will do until the floor is passed.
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

// usable reports whether n has a route that works, loops aside.
func (r *Router) usable(n *neighbour) bool {
	if !n.hello.Routes() || n.hello.Rank >= maxRank || !r.alive(n) || n.probes.offer.Rank == link.NoRank && !r.speaking(n) {
		return false
	}
	if r.deserted(n) {
		return false // a PONA's datapath is no use without its daemon
	}
	if known := r.newest.Site.Signing; n.hello.Announcement.Site.Signing != known {
		return r.newest == link.Announcement{} || r.now.Sub(r.routed) > loyalty
	}
	return n.vouched || n == r.uplink || r.now.Before(n.freshUntil)
}

// standing ranks what matters more than any metric. Higher is better.
func (r *Router) standing(n *neighbour) int {
	if n == nil || !n.hello.Routes() {
		return 0
	}
	standing := withMerits(0, n.vouched && n.hello.Trusted, n.vouched, r.now.Before(n.freshUntil))
	// Then come the hops that are left below us, whether the PONA wants calls, and last whether it is ours.
	room := maxRank - min(max(int(n.hello.Rank)+1, deepRank), maxRank)
	return withMerits(standing*maxRank+room, !r.draining(n), n.hello.Origin == r.home)
}

// withMerits appends a bit to a standing for each merit, the weightiest first.
func withMerits(standing int, merits ...bool) int {
	for _, merit := range merits {
		if standing <<= 1; merit {
			standing++
		}
	}
	return standing
}

func (r *Router) metric(n *neighbour) int { return int(n.hello.Metric) + r.cost(n) }

// better reports whether a is to be preferred to b, which may be nil.
func (r *Router) better(a, b *neighbour) bool {
	if b == nil {
		return true
	}
	if a, b := r.standing(a), r.standing(b); a != b {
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

// best returns the best usable neighbour among some, or nil.
func (r *Router) best(among func(*neighbour) bool) (best *neighbour) {
	for _, n := range r.neighbours {
		if among(n) && r.usable(n) && r.better(n, best) {
			best = n
		}
	}
	return best
}

func (r *Router) choose() {
	var parent *neighbour
	if r.config.Fixed != (Peer{}) {
		parent = r.fixedParent()
	} else {
		if parent = r.best(r.feasible); parent != nil {
			r.uplink = parent
		}
		r.standby = r.best(func(n *neighbour) bool { return n != r.uplink && r.feasible(n) })
		r.chooseDetour()
		r.askIfStarved(parent)
	}
	r.rememberUplink()
	advert, announcement := r.through(parent)
	r.sayWhenSafe(advert, announcement)
	r.output.State = r.state(advert, announcement)
}

// fixedParent is the neighbour whose hellos speak for the fixed next hop.
func (r *Router) fixedParent() *neighbour {
	for _, n := range r.neighbours {
		if n.peer.Port == r.uplink.peer.Port && n.hello.Node == r.uplink.probes.offer.Node &&
			n.hello.Routes() && n.hello.Rank < maxRank && r.alive(r.uplink) && (n == r.uplink || r.speaking(n)) && !r.deserted(n) {
			return n
		}
	}
	return nil
}

// through takes up the parent's route, and returns what to advertise.
func (r *Router) through(parent *neighbour) (link.Advert, link.Announcement) {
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
	// At first the nearest PONA may not be the first one heard. After a restart, calls are where they were.
	settled := r.now.Sub(r.started) > loyalty || r.uplink.peer == r.config.Memory.Uplink
	if r.routed = r.now; settled && (announcement.Origin == r.home || r.now.Sub(r.atHome) > loyalty || r.homeClosed()) {
		r.home, r.atHome = announcement.Origin, r.now
	}
	trusted := parent.vouched && parent.hello.Trusted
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
		// With no word from its daemon, the uplink's kernel still tells us that it has a way.
		// But a PONA that should have been heard by now has no daemon to take calls.
		offer := n.probes.offer
		deserted := offer.Rank == 0 && r.config.Fixed == (Peer{}) && r.now.Sub(r.started) > helloSilence
		if n.heard.IsZero() && s.Rank == link.NoRank && r.alive(n) && offer.Rank < maxRank && !deserted {
			if s.Rank = offer.Rank + 1; credentials == nil {
				s.SiteKey = offer.SiteKey
			}
		}
	}
	if credentials != nil {
		s.SiteKey = cmp.Or(s.SiteKey, credentials.Site.Sealing)
	}
	return s
}
