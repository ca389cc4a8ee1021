package topology

import (
	"math/bits"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
)

// A neighbour's kernel answers probes, so they measure the path that calls take,
// and a neighbour whose daemon has died is not taken for dead.
const (
	closeProbe   = 200 * time.Millisecond // the uplink, the standby and the detour
	distantProbe = time.Second            // other nodes nearer the PONA
	urgentProbe  = 50 * time.Millisecond  // after a miss, and until a link is known
	// deadAfter is the silence, after the first unanswered probe, that ends a link.
	deadAfter = 450 * time.Millisecond

	window       = 32 // probes that the loss is measured over
	enoughProbes = 16 // before a working uplink is left for this link

	wireCost, tunnelCost, radioCost = 100, 150, 300
	maxCost                         = 4000 // fifteen of them are still reachable
)

type probes struct {
	ids      [4]chain.ConnectionID // of the latest, newest first: an answer may be slow
	history  uint32                // a bit for each that was answered, newest lowest
	count    int                   // of bits in history
	sent     time.Time
	missed   time.Time // when the first that is still unanswered was sent
	answered time.Time
	offer    link.Offer
	factor   float64 // what loss multiplies the link's cost by
}

func (p *probes) hurry() { p.sent, p.missed = time.Time{}, time.Time{} }

func (r *Router) alive(n *neighbour) bool {
	p := &n.probes
	return r.now.Sub(p.answered) < distantProbe+deadAfter+2*TickInterval && (p.missed.IsZero() || r.now.Sub(p.missed) < deadAfter)
}

func (r *Router) probe() {
	for _, n := range r.neighbours {
		p := &n.probes
		if port := r.port(n.peer.Port); port == nil || !port.Up || n != r.uplink && !r.interesting(n) {
			continue
		}
		interval := distantProbe
		switch {
		case p.count < enoughProbes, !p.missed.IsZero() && r.now.Sub(p.missed) < deadAfter:
			interval = urgentProbe
		case n == r.uplink, n == r.standby, n == r.detour, !r.hello.Routes():
			interval = closeProbe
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

// interesting leaves out siblings and children, or a LAN's probes would grow as its square.
func (r *Router) interesting(n *neighbour) bool {
	if !n.hello.Routes() || !r.speaking(n) && r.now.Sub(n.probes.answered) > forgetAfter {
		return false
	}
	return n.hello.Metric < r.hello.Metric || r.standing(n) > r.standing(r.uplink) || n == r.detour || r.detour == nil && r.leadsElsewhere(n)
}

func (r *Router) receiveOffer(from Peer, id chain.ConnectionID, offer link.Offer) {
	if offer.Rank != link.NoRank {
		offer.Rank %= link.DrainingRank // hellos tell us that
	}
	// A fixed next hop may answer from an address that it has derived.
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

// measure is the expected transmission count, squared because speech is not
// sent again. It overlooks one loss and small changes, to keep metrics still.
func (p *probes) measure() {
	delivered := min(1, float64(bits.OnesCount32(p.history)+1)/float64(max(p.count, 1)))
	if factor := 1 / (delivered * delivered); factor == 1 || factor > p.factor*1.25 || factor < p.factor/1.25 {
		p.factor = factor
	}
}

func (r *Router) cost(n *neighbour) int {
	base := wireCost
	if p := r.port(n.peer.Port); p != nil && p.Medium.Radio() {
		base = radioCost
	} else if p != nil && p.Medium == chain.MediumTunnel {
		base = tunnelCost
	}
	return min(int(float64(base)*max(n.probes.factor, 1)), maxCost)
}
