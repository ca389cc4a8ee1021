package topology

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// saveInterval matches how often internal/node saves the router's Memory.
const saveInterval = IdleInterval

var probeType = link.Probe{}.Encode()[0]

// node drives a router as internal/node does.
type node struct {
	world           *world
	number          int
	config          Config
	simPorts        []*simPort
	router          *Router // nil while the daemon is dead
	disk            Memory
	fastTickPending bool

	// The datapath, which outlives the daemon but not a reboot.
	State
	trusted map[Peer]chain.MAC
}

func (n *node) String() string { return fmt.Sprintf("node %d (rank %d)", n.number, n.Rank) }

func (w *world) add(enrolled bool, secret *sitekey.Secret) *node {
	n := &node{world: w, number: len(w.nodes), trusted: map[Peer]chain.MAC{}}
	n.config = Config{Node: chain.MAC{2, 0, byte(n.number >> 8), byte(n.number)}, Secret: secret}
	if enrolled {
		n.config.Credentials = new(ourSite.Enroll(n.config.Node, sitekey.FirstKeyNumber))
	}
	w.nodes = append(w.nodes, n)
	n.start()
	w.every(IdleInterval, func() {
		if n.router != nil {
			n.disk = n.router.Memory()
		}
		n.step()
	})
	return n
}

func (w *world) every(interval time.Duration, f func()) {
	var again func()
	again = func() {
		f()
		w.after(interval, again)
	}
	w.after(w.upTo(interval), again)
}

func (w *world) pona() *node  { return w.add(true, ourSite) }
func (w *world) relay() *node { return w.add(w.enrolled, nil) }

func (w *world) relays(count int) (relays []*node) {
	for range count {
		relays = append(relays, w.relay())
	}
	return relays
}

func (n *node) plug(medium chain.Medium) *simPort {
	j := &simPort{node: n, Port: Port{Number: uint16(len(n.simPorts) + 1), Address: n.config.Node, Medium: medium, Up: true}}
	j.Address[5] = byte(j.Number)
	n.simPorts = append(n.simPorts, j)
	n.world.simPorts[j.Address] = j
	n.router.SetPort(j.Port)
	return j
}

func (n *node) start() {
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], n.world.random.Uint64())
	n.config.Memory, n.config.Trusted, n.config.Random = n.disk, maps.Clone(n.trusted), rand.NewChaCha8(seed)
	n.router = New(n.config, n.world.now())
	n.router.verify = n.world.verify
	for _, j := range n.simPorts {
		n.router.SetPort(j.Port)
	}
	n.step()
}

func (n *node) kill() { n.router = nil }

func (n *node) powerOff() {
	n.router, n.State = nil, State{Rank: link.NoRank}
	clear(n.trusted)
}

func (n *node) step() {
	if n.router == nil {
		return
	}
	output := n.router.Tick(n.world.now())
	for _, change := range output.Trust {
		delete(n.trusted, change.Peer)
		if change.Trusted {
			n.trusted[change.Peer] = change.Node
		}
	}
	if was := n.State; was != output.State {
		n.State = output.State
		n.world.changed(n, was)
	}
	for _, f := range output.Frames {
		n.world.send(n.simPorts[f.To.Port-1], f)
	}
	if !n.fastTickPending && n.router.NeedsFastTicks() {
		n.fastTickPending = true
		n.world.after(TickInterval, func() {
			n.fastTickPending = false
			n.step()
		})
	}
}

func (j *simPort) receive(from Peer, id chain.ConnectionID, payload []byte) {
	switch n := j.node; {
	case len(payload) > 0 && payload[0] == probeType: // The datapath answers probes, even without a daemon.
		if n.SiteKey != (sitekey.SealingKey{}) && (n.isPONA() || n.Uplink != Peer{}) {
			offer := link.Offer{Rank: n.OfferedRank(), Node: n.config.Node, Port: j.Number, SiteKey: n.SiteKey}
			n.world.send(j, Frame{To: from, ID: id, Payload: offer.Encode()})
		}
	case n.router != nil:
		n.router.Receive(n.world.now(), from, id, payload)
		n.step()
	}
}

// inject delivers a message that the test has built to a port.
func (j *simPort) inject(from chain.MAC, m link.Message) {
	j.receive(Peer{Port: j.Number, Address: from}, 0, m.Encode())
}

func (n *node) isPONA() bool { return n.config.Secret != nil }

func (w *world) nodeAt(p Peer) *node {
	if j := w.simPorts[p.Address]; j != nil {
		return j.node
	}
	return nil
}

// next is where the datapath sends up frames.
func (n *node) next() *node { return n.world.nodeAt(n.Uplink) }

// reaches returns the running PONA that an up frame would arrive at, or nil.
func (n *node) reaches() *node {
	for range chain.MaxHops {
		if n.isPONA() && n.router != nil {
			return n
		}
		if l := n.uplinkLine(); l == nil || !l.carries() {
			break
		}
		n = n.next()
	}
	return nil
}

func (n *node) uplinkLine() *line {
	if to := n.world.simPorts[n.Uplink.Address]; to != nil {
		for _, l := range to.lines {
			if l.beyond(to) == n.simPorts[n.Uplink.Port-1] {
				return l
			}
		}
	}
	return nil
}

// live reports whether the node has a working route to a PONA, and advertises one.
func (n *node) live() bool { return n.Rank != link.NoRank && n.reaches() != nil }

func (n *node) uses(l *line) func() bool {
	return func() bool { return n.uplinkLine() == l && n.live() }
}

func (n *node) trusts(other *node) bool {
	for peer := range n.trusted {
		if n.world.nodeAt(peer) == other {
			return true
		}
	}
	return false
}
