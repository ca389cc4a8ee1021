package topology

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/util/ratelimit"
)

const (
	// helloSilence means that a neighbour's daemon is gone. Its datapath may not be.
	helloSilence = 6 * time.Second
	// forgetAfter applies to strangers. A trusted neighbour is kept, since it may
	// go on forwarding for as long as its daemon is down.
	forgetAfter = 30 * time.Second

	maxNeighboursPerPort = 512
	maxStrangersPerPort  = 128
)

type neighbour struct {
	peer       Peer
	hello      link.Hello // the latest that was accepted
	heard      time.Time
	freshUntil time.Time           // of its announcement
	trusted    bool                // the datapath believes its hops
	vouched    bool                // and hello is proven to be its own
	proved     sitekey.Certificate // what it is trusted as, whatever it says later; only the node if inherited
	signatures ratelimit.Bucket    // its own once vouched for, so that strangers cannot drown it
	claim      claim
	probes     probes
	asked      asking
	recital    recital
}

func (r *Router) find(peer Peer) *neighbour {
	for _, n := range r.neighbours {
		if n.peer == peer {
			return n
		}
	}
	return nil
}

// add finds or makes a neighbour. On a full port, the one silent longest makes room.
func (r *Router) add(peer Peer) *neighbour {
	if n := r.find(peer); n != nil {
		return n
	}
	r.evict(maxStrangersPerPort, func(n *neighbour) bool { return n.peer.Port == peer.Port && !n.trusted })
	n := &neighbour{peer: peer}
	n.hello.Metric = link.Unreachable
	r.neighbours = append(r.neighbours, n)
	return n
}

func (r *Router) evict(limit int, among func(*neighbour) bool) {
	var oldest *neighbour
	for _, n := range r.neighbours {
		if among(n) && n != r.uplink {
			if limit--; oldest == nil || r.silence(n) > r.silence(oldest) {
				oldest = n
			}
		}
	}
	if limit <= 0 {
		r.forget(func(n *neighbour) bool { return n == oldest })
	}
}

// forget spares the uplink, which is kept until there is a better one.
func (r *Router) forget(which func(*neighbour) bool) {
	r.neighbours = slices.DeleteFunc(r.neighbours, func(n *neighbour) bool {
		if !which(n) {
			return false
		}
		r.distrust(n)
		return n != r.uplink
	})
}

func (r *Router) trust(n *neighbour, proved sitekey.Certificate) {
	if !n.trusted || n.proved.Node != proved.Node {
		r.output.Trust = append(r.output.Trust, Trust{Peer: n.peer, Node: proved.Node, Trusted: true})
	}
	n.trusted, n.vouched, n.proved = true, true, proved
}

func (r *Router) distrust(n *neighbour) {
	if n.trusted {
		r.output.Trust = append(r.output.Trust, Trust{Peer: n.peer, Node: n.proved.Node})
	}
	n.trusted, n.vouched = false, false
}

func (r *Router) expire() {
	r.forget(func(n *neighbour) bool { return !n.trusted && r.silence(n) > forgetAfter })
}

// silence is the time since any sign of life.
func (r *Router) silence(n *neighbour) time.Duration {
	latest := slices.MaxFunc([]time.Time{n.heard, n.probes.answered, n.claim.since}, time.Time.Compare)
	return r.now.Sub(latest)
}

func (r *Router) speaking(n *neighbour) bool { return r.now.Sub(n.heard) < helloSilence }

// Upstream reports whether a node nearer the PONA serves the terminals on a port.
func (r *Router) Upstream(number uint16) bool {
	if r.uplink != nil && r.uplink.peer.Port == number {
		return true
	}
	// On any other radio a caller is within our range, and perhaps within nobody else's.
	if p := r.port(number); p == nil || p.Medium.Radio() {
		return false
	}
	return slices.ContainsFunc(r.neighbours, func(n *neighbour) bool {
		// A stranger's word must not be enough to silence a port.
		believed := n.vouched || r.config.Credentials == nil
		return n.peer.Port == number && believed && n.hello.Routes() && n.hello.Rank < r.output.State.Rank && r.alive(n) && !r.deserted(n)
	})
}

// Neighbour describes a neighbour to the operator.
type Neighbour struct {
	Peer          Peer
	Node          chain.MAC
	Rank          uint8
	Authenticated bool
}

// Neighbours returns those that are heard or answer now.
func (r *Router) Neighbours() (list []Neighbour) {
	for _, n := range r.neighbours {
		if r.speaking(n) || r.alive(n) && !n.heard.IsZero() {
			list = append(list, Neighbour{Peer: n.peer, Node: n.hello.Node, Rank: n.hello.Rank, Authenticated: n.vouched})
		}
	}
	return list
}
