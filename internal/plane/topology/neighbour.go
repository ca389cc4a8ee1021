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
	// helloTimeout is the silence after which a neighbour's daemon counts as down. Its datapath may still be
	// forwarding.
	helloTimeout = 6 * time.Second
	// forgetAfter is the silence after which an untrusted neighbour is removed. A trusted neighbour is kept, because it
	// may go on forwarding for as long as its daemon is down.
	forgetAfter = 30 * time.Second

	maxNeighboursPerPort = 512
	maxUntrustedPerPort  = 128
)

// neighbour is another node, as seen at one address on one port and VLAN.
type neighbour struct {
	peer             Peer
	hello            link.Hello // the latest that was accepted
	heard            time.Time
	freshUntil       time.Time           // of its announcement
	trusted          bool                // the datapath accepts its hops as verified
	authenticated    bool                // it is trusted, and has proved that it sent hello
	proved           sitekey.Certificate // what it authenticated with; only Node is set if the trust is from before a restart
	signatures       ratelimit.Bucket    // its own rate limit once authenticated, which other senders cannot exhaust
	pendingAuth      pendingAuth
	probes           probes
	helloRequests    helloRequests
	revocationCursor revocationCursor
}

func (r *Router) find(peer Peer) *neighbour {
	for _, n := range r.neighbours {
		if n.peer == peer {
			return n
		}
	}
	return nil
}

// add finds or creates a neighbour. On a full port, it evicts the untrusted neighbour that has been silent longest.
func (r *Router) add(peer Peer) *neighbour {
	if n := r.find(peer); n != nil {
		return n
	}
	r.evict(maxUntrustedPerPort, func(n *neighbour) bool { return n.peer.Port == peer.Port && !n.trusted })
	n := &neighbour{peer: peer}
	n.hello.Metric = link.Unreachable
	r.neighbours = append(r.neighbours, n)
	return n
}

// evict removes the longest-silent of the selected neighbours, if there are limit or more. The uplink is exempt.
func (r *Router) evict(limit int, among func(*neighbour) bool) {
	var oldest *neighbour
	for _, n := range r.neighbours {
		if among(n) && n != r.uplink {
			limit--
			if oldest == nil || r.silence(n) > r.silence(oldest) {
				oldest = n
			}
		}
	}
	if limit <= 0 {
		r.forget(func(n *neighbour) bool { return n == oldest })
	}
}

// forget distrusts and removes the selected neighbours. The uplink stays in the list until there is a better one.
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
	n.trusted, n.authenticated, n.proved = true, true, proved
}

func (r *Router) distrust(n *neighbour) {
	if n.trusted {
		r.output.Trust = append(r.output.Trust, Trust{Peer: n.peer, Node: n.proved.Node})
	}
	n.trusted, n.authenticated = false, false
}

func (r *Router) expire() {
	r.forget(func(n *neighbour) bool { return !n.trusted && r.silence(n) > forgetAfter })
}

// silence returns the time since the neighbour's last hello, probe reply or attempt to authenticate.
func (r *Router) silence(n *neighbour) time.Duration {
	latest := slices.MaxFunc([]time.Time{n.heard, n.probes.answered, n.pendingAuth.since}, time.Time.Compare)
	return r.now.Sub(latest)
}

// sendsHellos reports whether the neighbour's daemon is running.
func (r *Router) sendsHellos(n *neighbour) bool { return r.now.Sub(n.heard) < helloTimeout }

// Upstream reports whether a node nearer the PONA serves the terminals on a port.
func (r *Router) Upstream(number uint16) bool {
	if r.uplink != nil && r.uplink.peer.Port == number {
		return true
	}
	// On a radio other than the uplink's, a caller may be within range of this node only.
	if p := r.port(number); p == nil || p.Medium.Radio() {
		return false
	}
	return slices.ContainsFunc(r.neighbours, func(n *neighbour) bool {
		// An unauthenticated hello must not be able to stop this node from serving a port.
		accepted := n.authenticated || r.config.Credentials == nil
		return n.peer.Port == number && accepted && n.hello.Routes() && n.hello.Rank < r.output.State.Rank && r.alive(n) && !r.daemonDead(n)
	})
}

// Neighbour describes a neighbour to the operator.
type Neighbour struct {
	Peer          Peer
	Node          chain.MAC
	Rank          uint8
	Authenticated bool
}

// Neighbours returns the neighbours that are sending hellos or answering probes.
func (r *Router) Neighbours() (list []Neighbour) {
	for _, n := range r.neighbours {
		if r.sendsHellos(n) || r.alive(n) && !n.heard.IsZero() {
			list = append(list, Neighbour{Peer: n.peer, Node: n.hello.Node, Rank: n.hello.Rank, Authenticated: n.authenticated})
		}
	}
	return list
}
