package topology

import (
	"time"

	"github.com/emsvc/emsvc/internal/plane/link"
)

// Dead-peer detection for a PONA's daemon. The PONA's eBPF datapath answers probes even when the daemon is down, but
// cannot take calls then. So its neighbours also monitor its hellos, and request one when a hello is overdue.
const (
	ponaHelloInterval = 200 * time.Millisecond
	helloOverdueAfter = 2 * ponaHelloInterval
	// daemonDeadAfter is longer than a restart of one second plus the gap between hellos before it.
	daemonDeadAfter = 1300 * time.Millisecond
	// helloRequestTimeout is how long a request must stay unanswered. Without it, a relay that was itself stalled would
	// declare the PONA dead.
	helloRequestTimeout = 500 * time.Millisecond
)

// helloRequests records when a PONA was first and last asked for a hello, since its latest hello.
type helloRequests struct{ first, last time.Time }

func (n *neighbour) isPONA() bool { return n.hello.Routes() && n.hello.Rank == 0 }

// daemonDead reports whether n is a PONA whose daemon has died or hangs.
func (r *Router) daemonDead(n *neighbour) bool {
	unanswered := n.helloRequests.first.After(n.heard) && r.now.Sub(n.helloRequests.first) >= helloRequestTimeout
	return n.isPONA() && (unanswered && r.now.Sub(n.heard) >= daemonDeadAfter || !r.sendsHellos(n))
}

// overdue reports whether n is a PONA whose hello is late, but which has not been declared dead.
func (r *Router) overdue(n *neighbour) bool {
	return n.isPONA() && r.now.Sub(n.heard) >= helloOverdueAfter && r.alive(n) && !r.daemonDead(n)
}

// requestOverdueHellos recovers from lost hellos, which Wi-Fi does not retransmit because they are multicast. It
// requests a sequence number that the PONA already has, which the PONA answers with a hello.
func (r *Router) requestOverdueHellos() {
	for _, n := range r.neighbours {
		if !r.overdue(n) || r.now.Sub(n.helloRequests.last) < fastProbeInterval {
			continue
		}
		n.helloRequests.last = r.now
		if !n.helloRequests.first.After(n.heard) {
			n.helloRequests.first = r.now
		}
		r.send(n.peer, 0, link.Request{Announcement: n.hello.Announcement})
	}
}
