package node

import (
	"sync/atomic"

	"github.com/emsvc/emsvc/internal/plane/connection"
)

// orders are what a PONA's call controller wants of its node. They bypass the
// node's lock, which is held while the kernel is asked about interfaces.
type orders struct {
	given    signal
	sought   chan connection.Keys // nil on a relay
	overflow atomic.Uint64
	drain    atomic.Bool
}

// Page has a PONA seek a connection's terminal throughout the site, once. It never waits.
// Four pages a second name 48 terminals each, those that have waited longest first.
func (n *Node) Page(keys connection.Keys) {
	select {
	case n.orders.sought <- keys:
		n.orders.given.raise()
	default:
		n.orders.overflow.Add(1)
	}
}

// Drain has relays leave this PONA for another where they can, or lets them use it again. It never waits.
func (n *Node) Drain(on bool) {
	n.orders.drain.Store(on)
	n.orders.given.raise()
}

func (n *Node) takeOrders() {
	n.router.Drain(n.orders.drain.Load())
	for range len(n.orders.sought) {
		n.router.Page(<-n.orders.sought)
	}
}
