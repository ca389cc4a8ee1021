package topology

import (
	"slices"
	"testing"
	"time"
)

// twoPONAs has a row of relays use the PONA at one end, with a spare at the other.
func twoPONAs(w *world, relays int) (first, spare *node, row []*node) {
	first, row = w.pona(), w.relays(relays)
	w.row(append([]*node{first}, row...)...)
	w.run(settle)
	spare = w.pona()
	w.wire(row[relays-1], spare)
	w.run(settle)
	w.within(0, "all use the first", allReach(row, first))
	return first, spare, row
}

func allReach(relays []*node, pona *node) func() bool {
	return func() bool { return !slices.ContainsFunc(relays, func(n *node) bool { return n.reaches() != pona }) }
}

// atEveryPhase runs a scenario at several offsets into the interval between two hellos.
func atEveryPhase(t *testing.T, relays int, scenario func(w *world, first, spare *node, row []*node)) {
	for phase := time.Duration(0); phase < ponaHelloInterval; phase += 40 * ms {
		withAndWithoutKeys(t, func(_ *testing.T, w *world) {
			first, spare, row := twoPONAs(w, relays)
			w.run(phase)
			scenario(w, first, spare, row)
		})
	}
}

func TestPONAWithoutItsDaemonIsLeftForGood(t *testing.T) {
	atEveryPhase(t, 3, func(w *world, first, spare *node, row []*node) {
		first.kill()
		w.within(1600*ms, "all use the spare", allReach(row, spare))
		first.start()
		w.throughout(2*settle, "calls stay where they are", allReach(row, spare))
	})
}

func TestDeadPONAMachineIsLeft(t *testing.T) {
	atEveryPhase(t, 3, func(w *world, first, spare *node, row []*node) {
		first.powerOff()
		w.within(time.Second, "all use the spare", allReach(row, spare))
	})
}

func TestQuickRestartOfAPONAMovesNobody(t *testing.T) {
	atEveryPhase(t, 3, func(w *world, first, _ *node, row []*node) {
		w.onChange = func(n *node, was State) {
			if n.Uplink != was.Uplink || n.Rank != was.Rank {
				w.t.Errorf("%v went from %+v to %+v", n, was, n.State)
			}
		}
		first.kill()
		w.run(time.Second)
		first.start()
		w.throughout(settle, "calls stay where they are", allReach(row, first))
	})
}

func TestOnlyPONAKeepsItsRelaysWithoutItsDaemon(t *testing.T) {
	withAndWithoutKeys(t, func(_ *testing.T, w *world) {
		pona, row := w.pona(), w.relays(2)
		w.row(pona, row[0], row[1])
		w.run(settle)
		pona.kill()
		w.throughout(time.Minute, "frames still go to it", func() bool { return row[1].next() == row[0] && row[0].next() == pona })
		pona.start()
		w.within(time.Second, "the route is back", row[1].live)
	})
}

func TestLostHellosDoNotDeclareAPONADead(t *testing.T) {
	w := enrolledWorld(t)
	pona, relay := w.pona(), w.relay()
	radio := w.radio(pona, relay)
	w.run(settle)
	radio.loss = 0.3
	w.throughout(10*time.Minute, "the daemon is known to live", func() bool {
		return !relay.router.daemonDead(relay.router.uplink) || !relay.router.alive(relay.router.uplink)
	})
}
