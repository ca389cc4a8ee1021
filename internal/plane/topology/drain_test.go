package topology

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/plane/link"
)

func (n *node) drain(on bool) {
	if n.router != nil {
		n.router.Drain(on)
		n.step()
	}
}

func TestDrainMovesThoseWhoCan(t *testing.T) {
	withAndWithoutKeys(t, func(t *testing.T, w *world) {
		first, spare, row := twoPONAs(w, 4)
		stuck := w.relay()
		w.wire(first, stuck)
		w.run(settle)
		w.onChange = func(*node, State) {
			if slices.ContainsFunc(w.nodes, func(n *node) bool { return !n.live() }) {
				t.Errorf("a relay has no route at %v", w.elapsed)
			}
		}
		first.drain(true)
		w.within(time.Second, "the row uses the spare", allReach(row, spare))
		if stuck.reaches() != first || stuck.OfferedRank() != 1+link.DrainingRank || first.OfferedRank() <= row[0].OfferedRank() {
			t.Errorf("the PONA is %+v, and the relay with no other %+v", first.State, stuck.State)
		}
		first.drain(false)
		w.throughout(settle, "nobody moves back", allReach(row, spare))
		w.within(0, "the mark is gone", func() bool { return !stuck.Draining })
		spare.drain(true)
		w.within(time.Second, "the first is used again", allReach(row, first))
		first.drain(true)
		w.throughout(settle, "with both draining, nobody moves", allReach(row, first))
	})
}

func TestDrainDoesNotMoveToAnUnauthenticatedRoute(t *testing.T) {
	w := enrolledWorld(t)
	first, relay := w.pona(), w.relay()
	w.row(first, relay, w.add(false, nil), w.pona())
	w.run(settle)
	first.drain(true)
	w.throughout(settle, "the authenticated path is kept", func() bool { return relay.reaches() == first })
}

// The world fails the test at any loop.
func TestDrainUnderChurn(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := newWorld(t, seed)
			w.enrolled = seed%2 == 0
			w.mesh(4, 4, 2)
			ponas, toggling := slices.DeleteFunc(slices.Clone(w.nodes), func(n *node) bool { return !n.isPONA() }), true
			w.every(400*ms, func() {
				if toggling {
					ponas[w.random.IntN(2)].drain(w.random.IntN(2) == 0)
				}
			})
			w.churn(15*time.Second, 300*ms)
			toggling = false
			ponas[0].drain(true)
			ponas[1].drain(false)
			w.converge("the last repair", 15*time.Second, func() *node {
				for _, n := range w.nodes {
					beside := slices.ContainsFunc(n.adjacent(), func(other *node) bool { return other.reaches() == ponas[1] && other.Rank < deepRank })
					if !n.isPONA() && beside && n.reaches() != ponas[1] {
						return n
					}
				}
				return w.unrouted()
			})
		})
	}
}
