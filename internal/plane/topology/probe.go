package topology

import (
	"math/bits"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
)

// A neighbour's eBPF datapath answers probes. So probes measure the path that calls take, and a relay whose daemon has
// died but which still forwards stays usable.
const (
	activeProbeInterval    = 200 * time.Millisecond // the uplink, the standby and the detour
	candidateProbeInterval = time.Second            // other nodes nearer the PONA
	fastProbeInterval      = 50 * time.Millisecond  // after a miss, and until a link has been measured
	// deadAfter is the silence, from the first unanswered probe, after which a link is down.
	deadAfter = 450 * time.Millisecond

	window       = 32 // probes that the loss is measured over
	enoughProbes = 16 // probes needed on a link before it may replace a working uplink

	wireCost, tunnelCost, radioCost = 100, 150, 300
	maxCost                         = 4000 // low enough that fifteen such links sum to less than link.Unreachable
)

// probes is the state of liveness and loss measurement for one neighbour.
type probes struct {
	ids      [4]chain.ConnectionID // of the latest probes, newest first, because a reply may be slow
	history  uint32                // a bit for each that was answered, newest lowest
	count    int                   // of bits in history
	sent     time.Time
	missed   time.Time // when the first that is still unanswered was sent
	answered time.Time
	offer    link.Offer
	factor   float64 // what loss multiplies the link's cost by
}

// sendSoon makes the next probe due at once.
func (p *probes) sendSoon() { p.sent, p.missed = time.Time{}, time.Time{} }

// alive reports whether the neighbour's datapath is answering probes.
func (r *Router) alive(n *neighbour) bool {
	p := &n.probes
	return r.now.Sub(p.answered) < candidateProbeInterval+deadAfter+2*TickInterval && (p.missed.IsZero() || r.now.Sub(p.missed) < deadAfter)
}

// probe sends the probes that are due.
func (r *Router) probe() {
	for _, n := range r.neighbours {
		p := &n.probes
		if port := r.port(n.peer.Port); port == nil || !port.Up || n != r.uplink && !r.worthProbing(n) {
			continue
		}
		interval := candidateProbeInterval
		switch {
		case p.count < enoughProbes, !p.missed.IsZero() && r.now.Sub(p.missed) < deadAfter:
			interval = fastProbeInterval
		case n == r.uplink, n == r.standby, n == r.detour, !r.hello.Routes():
			interval = activeProbeInterval
		}
		if r.now.Sub(p.sent) < interval {
			continue
		}
		p.measure()
		copy(p.ids[1:], p.ids[:])
		p.ids[0], p.sent = chain.ConnectionID(r.random.Uint64()), r.now
		p.history, p.count = p.history<<1, min(p.count+1, window)
		if p.missed.IsZero() {
			p.missed = r.now
		}
		r.send(n.peer, p.ids[0], link.Probe{})
	}
}

// worthProbing reports whether n could become the uplink, standby or detour. It excludes siblings and children.
// Otherwise the probes on a LAN would grow with the square of its nodes.
func (r *Router) worthProbing(n *neighbour) bool {
	if !n.hello.Routes() || !r.sendsHellos(n) && r.now.Sub(n.probes.answered) > forgetAfter {
		return false
	}
	return n.hello.Metric < r.hello.Metric || r.preference(n) > r.preference(r.uplink) || n == r.detour || r.detour == nil && r.leadsToOtherPONA(n)
}

func (r *Router) receiveOffer(from Peer, id chain.ConnectionID, offer link.Offer) {
	if offer.Rank != link.NoRank {
		offer.Rank %= link.DrainingRank // Hellos already say whether the PONA is draining.
	}
	// Match by port and probe ID only: a static next hop may reply from an address that it has derived.
	for _, n := range r.neighbours {
		if n.peer.Port != from.Port {
			continue
		}
		for age, sent := range n.probes.ids[:min(n.probes.count, len(n.probes.ids))] {
			if p := &n.probes; sent == id && p.history&(1<<age) == 0 {
				p.history |= 1 << age
				p.answered, p.missed, p.offer = r.now, time.Time{}, offer
			}
		}
	}
}

// measure updates the loss factor: the expected transmission count (ETX), squared because audio is not retransmitted.
// It ignores a single loss and small changes, to keep metrics stable.
func (p *probes) measure() {
	delivered := min(1, float64(bits.OnesCount32(p.history)+1)/float64(max(p.count, 1)))
	if factor := 1 / (delivered * delivered); factor == 1 || factor > p.factor*1.25 || factor < p.factor/1.25 {
		p.factor = factor
	}
}

// cost returns the metric of the link to n.
func (r *Router) cost(n *neighbour) int {
	base := wireCost
	if p := r.port(n.peer.Port); p != nil && p.Medium.Radio() {
		base = radioCost
	} else if p != nil && p.Medium == chain.MediumTunnel {
		base = tunnelCost
	}
	return min(int(float64(base)*max(n.probes.factor, 1)), maxCost)
}
