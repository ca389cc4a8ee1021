package topology

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
)

var seeds = flag.Uint64("seeds", 30, "how many small sites of each kind to simulate")

func TestThousandNodesUnderChurn(t *testing.T) {
	if testing.Short() {
		t.Skip("takes several seconds")
	}
	w := newWorld(t, 1)
	w.mesh(40, 25, 12)
	w.runChurnTest(15*time.Second, 25*ms)
}

func TestSmallSitesUnderChurn(t *testing.T) {
	for seed := range *seeds {
		for _, enrolled := range []bool{true, false} {
			t.Run(fmt.Sprintf("seed %d enrolled %t", seed, enrolled), func(t *testing.T) {
				w := newWorld(t, seed)
				w.enrolled = enrolled
				w.mesh(4, 4, 1+int(seed%3))
				w.runChurnTest(20*time.Second, 300*ms)
			})
		}
	}
}

func TestASeedDeterminesTheRun(t *testing.T) {
	var traces [2][]State
	for i := range traces {
		w := enrolledWorld(t)
		w.mesh(3, 3, 2)
		w.onChange = func(n *node, _ State) { traces[i] = append(traces[i], n.State) }
		w.churn(10*time.Second, 300*ms)
	}
	if len(traces[0]) == 0 || !slices.Equal(traces[0], traces[1]) {
		t.Errorf("two runs differ, with %d and %d changes", len(traces[0]), len(traces[1]))
	}
}

// mesh builds a grid with some links missing. Links are cables, or use the one radio that each node has.
func (w *world) mesh(width, height, ponas int) {
	w.jitter = 10 * ms
	var radios []*simPort
	for i, lot := range w.random.Perm(width * height) {
		if lot < ponas {
			w.pona()
		} else {
			w.relay()
		}
		radios = append(radios, w.nodes[i].plug(chain.MediumMesh))
		for _, step := range [][2]int{{-1, 0}, {0, -1}, {-1, -1}, {1, -1}} {
			x, y := i%width+step[0], i/width+step[1]
			if x < 0 || x >= width || y < 0 {
				continue
			}
			switch other, dice := y*width+x, w.random.Float64(); {
			case dice < 0.35:
				w.wire(w.nodes[other], w.nodes[i]).loss = 0.01
			case dice < 0.65:
				w.join(radios[other], radios[i]).loss = 0.2 * w.random.Float64()
			}
		}
	}
}

// runChurnTest checks that the site converges from a cold start, and again after a period of random faults.
func (w *world) runChurnTest(churn, gap time.Duration) {
	w.converge("a cold start", 10*time.Second, w.unrouted)
	faults := w.churn(churn, gap)
	w.converge("the last repair", 15*time.Second, w.unrouted)
	w.converge("that, with standbys", 15*time.Second, func() *node {
		if n := w.unrouted(); n != nil {
			return n
		}
		return w.lacksStandby()
	})
	w.t.Logf("%d faults, %d changes of state checked, %v simulated", faults, w.changes, w.elapsed)
}

// churn injects random faults, and repairs each within a few seconds. It returns after the last repair.
func (w *world) churn(d, gap time.Duration) (faults int) {
	broken, end := map[any]bool{}, w.elapsed+d
	fault := func(what any, longest time.Duration, inject, repair func()) {
		if !broken[what] {
			broken[what] = true
			faults++
			inject()
			w.after(w.upTo(longest), func() {
				repair()
				delete(broken, what)
			})
		}
	}
	// Chance alone would seldom kill a daemon before it has saved its new uplink.
	observe := w.onChange
	w.onChange = func(n *node, was State) {
		if observe != nil {
			observe(n, was)
		}
		if was.Uplink != n.Uplink && w.elapsed < end && w.random.IntN(10) == 0 {
			w.after(w.upTo(saveInterval), func() { fault(n, time.Second, n.kill, n.start) })
		}
	}
	ponas := slices.DeleteFunc(slices.Clone(w.nodes), func(n *node) bool { return !n.isPONA() })
	for ; w.elapsed < end; w.run(w.upTo(2 * gap)) {
		n, l := w.nodes[w.random.IntN(len(w.nodes))], w.lines[w.random.IntN(len(w.lines))]
		if used := n.uplinkLine(); used != nil && w.random.IntN(2) == 0 {
			l = used
		}
		if w.random.IntN(25) == 0 {
			n = ponas[w.random.IntN(len(ponas))]
		}
		switch dice := w.random.IntN(4); {
		case dice == 0:
			fault(n, 8*time.Second, n.kill, n.start)
		case dice == 1:
			fault(n, 5*time.Second, n.powerOff, n.start)
		case dice == 2 && !l.ends[0].Medium.Radio():
			fault(l, 5*time.Second, func() { l.setCarrier(false) }, func() { l.setCarrier(true) })
		default:
			fault(l, 5*time.Second, func() { l.cut = true }, func() { l.cut = false })
		}
	}
	w.run(saveInterval)
	for len(broken) > 0 {
		w.run(ms)
	}
	return faults
}

func (w *world) converge(since string, limit time.Duration, straggler func() *node) {
	w.t.Helper()
	start := w.elapsed
	for n := straggler(); n != nil; n = straggler() {
		if w.elapsed-start > limit {
			w.t.Fatalf("%v after %s, %v has not converged, beside %v: %+v", limit, since, n, n.adjacent(), n.State)
		}
		w.run(50 * ms)
	}
	w.t.Logf("converged %v after %s", w.elapsed-start, since)
}

// inReach lists the nodes within 15 hops of a running PONA.
func (w *world) inReach() (nodes []*node) {
	hops := map[*node]int{}
	for _, n := range w.nodes {
		if n.isPONA() && n.router != nil {
			hops[n] = 0
			nodes = append(nodes, n)
		}
	}
	for i := 0; i < len(nodes); i++ {
		for _, other := range nodes[i].adjacent() {
			if _, seen := hops[other]; !seen && hops[nodes[i]] < maxRank {
				hops[other] = hops[nodes[i]] + 1
				nodes = append(nodes, other)
			}
		}
	}
	return nodes
}

// unrouted returns a node in reach that has no live route, or nil.
// One node in a hundred may meet the limit that TestCheapestRouteMayFillTheChain shows.
func (w *world) unrouted() *node {
	excused := len(w.nodes) / 100
	hasRoom := func(n *node) bool { return n.live() && n.Rank < maxRank }
	for _, n := range w.inReach() {
		if excused > 0 && !n.live() && !slices.ContainsFunc(n.adjacent(), hasRoom) {
			excused--
			continue
		}
		if !n.live() || n.Origin != n.reaches().config.Node || w.enrolled && !n.Trusted {
			return n
		}
	}
	return nil
}

// lacksStandby returns a node with no standby though a neighbour is feasible, or nil.
func (w *world) lacksStandby() *node {
	for _, n := range w.nodes {
		if n.isPONA() || !n.live() || n.Standby != (Peer{}) {
			continue
		}
		for _, other := range n.adjacent() {
			// After a restart every neighbour is unfeasible, but the node must still find a standby in the end.
			lowest := n.router.lowest
			if n.router.newest.Sequence <= n.router.floor {
				lowest = n.router.hello.Metric
			}
			if advertised := other.router.hello; other != n.next() && advertised.Rank < maxRank && advertised.Metric < lowest {
				return n
			}
		}
	}
	return nil
}

func (n *node) adjacent() (nodes []*node) {
	for _, j := range n.simPorts {
		for _, l := range j.lines {
			if l.carries() {
				nodes = append(nodes, l.beyond(j).node)
			}
		}
	}
	return nodes
}
