package topology

import (
	"time"

	"github.com/emsvc/emsvc/internal/plane/link"
)

// A PONA's kernel answers probes without its daemon, but takes no calls. So its
// neighbours listen for its hellos, and ask for one when they miss it.
const (
	ponaHelloInterval = 200 * time.Millisecond
	askAfter          = 2 * ponaHelloInterval
	// desertedAfter outlasts a restart of one second, and the gap between hellos before it.
	desertedAfter = 1300 * time.Millisecond
	// askPatience keeps a relay that was itself held up from blaming the PONA.
	askPatience = 500 * time.Millisecond
)

// asking is when a PONA was first and last asked for a hello, since its latest.
type asking struct{ first, last time.Time }

func (n *neighbour) isPONA() bool { return n.hello.Routes() && n.hello.Rank == 0 }

// deserted reports whether n is a PONA whose daemon has died or hangs.
func (r *Router) deserted(n *neighbour) bool {
	unanswered := n.asked.first.After(n.heard) && r.now.Sub(n.asked.first) >= askPatience
	return n.isPONA() && (unanswered && r.now.Sub(n.heard) >= desertedAfter || !r.speaking(n))
}

// overdue reports whether n is a PONA that should have been heard, and may yet be.
func (r *Router) overdue(n *neighbour) bool {
	return n.isPONA() && r.now.Sub(n.heard) >= askAfter && r.alive(n) && !r.deserted(n)
}

// askOverdue makes up for lost hellos, which no radio repeats. A request that is met already brings one.
func (r *Router) askOverdue() {
	for _, n := range r.neighbours {
		if !r.overdue(n) || r.now.Sub(n.asked.last) < urgentProbe {
			continue
		}
		if n.asked.last = r.now; !n.asked.first.After(n.heard) {
			n.asked.first = r.now
		}
		r.send(n.peer, 0, link.Request{Announcement: n.hello.Announcement})
	}
}
