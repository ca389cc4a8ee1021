package topology

import (
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/plane/link"
)

// settle is long enough for links to be measured and a PONA to become home.
const settle = 5 * time.Second

func TestWireIsPreferredToRadio(t *testing.T) {
	withAndWithoutKeys(t, func(_ *testing.T, w *world) {
		pona, between, relay := w.pona(), w.relay(), w.relay()
		radio := w.radio(pona, relay)
		w.within(time.Second, "the radio is used", relay.uses(radio))
		wires := w.row(pona, between, relay)
		w.within(3*time.Second, "two wires replace it", relay.uses(wires[1]))
		w.throughout(settle, "the wires are used", relay.uses(wires[1]))
	})
}

func TestLossyRadioIsAvoided(t *testing.T) {
	withAndWithoutKeys(t, func(_ *testing.T, w *world) {
		pona, between, relay := w.pona(), w.relay(), w.relay()
		direct, detour := w.radio(pona, relay), w.radio(between, relay)
		w.radio(pona, between)
		w.run(settle)
		w.throughout(time.Second, "one clean hop beats two", relay.uses(direct))
		direct.loss = 0.4
		w.within(10*time.Second, "two clean hops beat a lossy one", relay.uses(detour))
		w.throughout(30*time.Second, "the detour is used", relay.uses(detour))
		direct.loss = 0
		w.within(40*time.Second, "the repaired radio is used", relay.uses(direct))
	})
}

// diamond returns a relay with a wired uplink and a standby by radio.
func diamond(w *world) (relay *node, first, second *line) {
	pona, left, right, relay := w.pona(), w.relay(), w.relay(), w.relay()
	first, second = w.row(pona, left, relay)[1], w.radio(right, relay)
	w.wire(pona, right)
	w.run(settle)
	if !relay.uses(first)() || w.nodeAt(relay.Standby) != right {
		w.t.Fatalf("the diamond starts as %+v", relay.State)
	}
	return relay, first, second
}

func TestFailoverAfterSilentDeath(t *testing.T) {
	withAndWithoutKeys(t, func(_ *testing.T, w *world) {
		relay, _, second := diamond(w)
		relay.next().powerOff()
		w.within(time.Second, "the standby is used", relay.uses(second))
	})
}

func TestFailoverAtOnceOnCarrierLoss(t *testing.T) {
	withAndWithoutKeys(t, func(_ *testing.T, w *world) {
		relay, first, second := diamond(w)
		first.setCarrier(false)
		w.within(0, "the standby is used", relay.uses(second))
	})
}

func TestBrokenRingTurnsRound(t *testing.T) {
	withAndWithoutKeys(t, func(_ *testing.T, w *world) {
		pona, ring := w.pona(), w.relays(14)
		w.row(ring...)
		near := w.wire(pona, ring[0])
		w.wire(pona, ring[13])
		w.run(settle)
		near.cut = true // seven relays must reverse, and none has a feasible standby
		w.within(1500*ms, "the first relay goes the long way", func() bool { return ring[0].live() })
	})
}

func TestRouteEndsWhereTheChainIsFull(t *testing.T) {
	w := newWorld(t, 1)
	pona, row := w.pona(), w.relays(16)
	w.row(append([]*node{pona}, row...)...)
	w.within(settle, "the fifteenth relay has a route", row[14].live)
	w.throughout(settle, "the sixteenth has none", func() bool { return row[15].Rank == link.NoRank })
}

func TestDeepRelaySavesHopsForThoseBelow(t *testing.T) {
	w := newWorld(t, 1)
	pona, row := w.pona(), w.relays(16)
	w.row(append([]*node{pona}, row...)...)
	w.radio(row[deepRank-2], row[deepRank]) // dearer than the two wires beside it
	w.within(settle, "the sixteenth relay has a route", row[15].live)
}

// A known limit: a relay near the PONA chooses by cost and by PONA, not for the sake of those far below it.
func TestCheapestRouteMayFillTheChain(t *testing.T) {
	w := newWorld(t, 1)
	pona, row := w.pona(), w.relays(16)
	w.row(append([]*node{pona}, row...)...)
	w.radio(pona, row[1]) // would save the hop that the last one needs
	w.run(settle)
	if row[14].Rank != maxRank || row[15].live() {
		t.Errorf("the row ends in %v and %v", row[14], row[15])
	}
}

func TestRelayKeepsItsPONAWhileThatLives(t *testing.T) {
	withAndWithoutKeys(t, func(_ *testing.T, w *world) {
		far, between, relay := w.pona(), w.relay(), w.relay()
		home := w.row(far, between, relay)[1]
		w.run(settle)
		nearer := w.wire(w.pona(), relay)
		w.throughout(30*time.Second, "calls stay where they are", relay.uses(home))
		far.powerOff()
		w.within(time.Second, "the other PONA is used", relay.uses(nearer))
	})
}

func TestLastUplinkIsKept(t *testing.T) {
	withAndWithoutKeys(t, func(_ *testing.T, w *world) {
		relay := w.relay()
		wire := w.wire(w.pona(), relay)
		w.run(settle)
		wire.cut = true
		w.within(time.Second, "the relay admits to having no route", func() bool { return relay.Rank == link.NoRank })
		w.throughout(2*forgetAfter, "it still sends up the wire", func() bool { return relay.uplinkLine() == wire })
		wire.cut = false
		w.within(2*time.Second, "the route is back", relay.live)
	})
}

func TestDeadDaemonsDatapathIsStillUsed(t *testing.T) {
	withAndWithoutKeys(t, func(_ *testing.T, w *world) {
		pona, between, relay := w.pona(), w.relay(), w.relay()
		wire := w.row(pona, between, relay)[1]
		w.run(settle)
		between.kill()
		w.throughout(3*forgetAfter, "the path leads through it, and its hops are verified", func() bool {
			return relay.uses(wire)() && pona.trusts(between) == w.enrolled
		})
	})
}

func TestFixedUplinkIgnoresABetterRoute(t *testing.T) {
	withAndWithoutKeys(t, func(_ *testing.T, w *world) {
		pona, between, relay, below := w.pona(), w.relay(), w.relay(), w.relay()
		fixed := w.radio(between, relay)
		w.row(between, pona, relay, below)
		relay.config.Fixed = Peer{Port: fixed.ends[1].Number, Address: fixed.ends[0].Address}
		relay.start()
		w.within(2*time.Second, "the fixed route is passed on", func() bool { return below.live() && below.Rank == 3 })
		fixed.cut = true
		w.throughout(settle, "the uplink is the fixed one", func() bool { return relay.uplinkLine() == fixed })
		w.within(0, "the route is withdrawn", func() bool { return below.Rank == link.NoRank })
	})
}
