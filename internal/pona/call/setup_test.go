package call

import (
	"slices"
	"testing"
)

func TestAFloodedPortWaitsItsTurn(t *testing.T) {
	g, taken := new(newSetupQueue()), 0
	for n := range 10 * maxQueuedPerPort {
		if g.put(arrival{source: caller(1, n)}) {
			taken++
		}
	}
	if !g.put(arrival{source: caller(2, 0)}) || !g.put(arrival{source: caller(2, 1)}) || taken != maxQueuedPerPort {
		t.Fatalf("the flood had %d frames taken, or the other port none", taken)
	}
	var order []source
	for a, ok := g.next(); ok; a, ok = g.next() {
		order = append(order, a.source)
	}
	want := []source{caller(1, 0), caller(2, 0), caller(1, 1), caller(2, 1), caller(1, 2)}
	if len(order) != taken+2 || !slices.Equal(order[:len(want)], want) || g.total != 0 || len(g.byPort) != 0 {
		t.Errorf("%d frames came out, starting with %v", len(order), order[:len(want)])
	}
}
