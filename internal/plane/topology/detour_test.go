package topology

import (
	"testing"
	"time"
)

func TestADetourLeadsToAnotherPONAWhileThereIsOne(t *testing.T) {
	withAndWithoutKeys(t, func(t *testing.T, w *world) {
		first, spare, near, far, leaf := w.pona(), w.pona(), w.relay(), w.relay(), w.relay()
		w.row(first, near, far, spare)
		w.wire(near, leaf)
		w.run(settle)
		if near.reaches() != first || far.reaches() != spare {
			t.Fatal("the relays do not use their nearest PONAs")
		}
		for _, n := range []*node{near, far} {
			if n.Detour == (Peer{}) || n.Detour == n.Uplink || n.router.detour.hello.Origin == n.Origin {
				t.Errorf("a relay between two PONAs is %+v", n.State)
			}
		}
		if leaf.Detour != (Peer{}) {
			t.Errorf("a relay with one neighbour is %+v", leaf.State)
		}
		spare.drain(true)
		w.within(time.Second, "with one PONA in use there is a detour only beside the other", func() bool {
			return near.Detour == Peer{} && far.reaches() == first && far.Detour != Peer{}
		})
	})
}
