package topology

import (
	"fmt"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/plane/link"
)

func TestRestartKeepsTheUplinkAndTheTrust(t *testing.T) {
	w := enrolledWorld(t)
	pona, relay, below := w.pona(), w.relay(), w.relay()
	w.row(pona, relay, below)
	w.run(settle)
	relay.start()
	w.throughout(settle, "frames get through, and are verified", func() bool {
		return below.reaches() == pona && relay.trusts(below) && pona.trusts(relay)
	})
	w.within(0, "the route is authenticated", func() bool { return below.live() && below.Trusted })
}

// A relay reverses direction, its old uplink starts to route through it, and it dies before it has saved the change.
func TestStaleUplinkMakesNoLoop(t *testing.T) {
	for phase := time.Duration(0); phase < 2*saveInterval; phase += 10 * ms {
		t.Run(fmt.Sprint(phase), func(t *testing.T) {
			w := newWorld(t, 1)
			pona, upper, lower := w.pona(), w.relay(), w.relay()
			top := w.row(pona, upper, lower)[0]
			w.radio(pona, lower)
			w.run(settle)
			top.setCarrier(false)
			w.within(time.Second, "the lower turns round", func() bool { return lower.next() == pona })
			stale := lower.disk
			w.run(phase)
			if phase <= saveInterval {
				lower.disk = stale
			}
			lower.start()
			w.within(2*time.Second, "both have a route", func() bool { return upper.live() && lower.live() })
		})
	}
}

// Nodes below a dead daemon receive no retraction, so only the saved sequence keeps a relay from routing through them.
func TestStaleSequenceMakesNoLoop(t *testing.T) {
	for steps := range 4 {
		t.Run(fmt.Sprint(steps+1, " behind"), func(t *testing.T) {
			w := newWorld(t, 1)
			pona, relay, child, grandchild := w.pona(), w.relay(), w.relay(), w.relay()
			top := w.row(pona, relay, child, grandchild)[0]
			w.radio(grandchild, relay)
			w.run(settle)
			stale := relay.disk
			pona.router.wanted = pona.router.newest.Sequence + 1 + uint64(steps)
			w.run(saveInterval)
			child.kill()
			relay.kill()
			top.cut, relay.disk = true, stale
			relay.start()
			w.throughout(settle, "the relay has no route", func() bool { return relay.next() == pona })
		})
	}
}

func TestRestartedRelayFindsAStandby(t *testing.T) {
	withAndWithoutKeys(t, func(_ *testing.T, w *world) {
		relay, _, _ := diamond(w)
		was := relay.State
		relay.start()
		w.within(2*time.Second, "all is as it was", func() bool { return relay.State == was })
	})
}

func TestRestartedRelayKeepsItsPONA(t *testing.T) {
	withAndWithoutKeys(t, func(_ *testing.T, w *world) {
		far, between, relay := w.pona(), w.relay(), w.relay()
		w.row(far, between, relay)
		w.run(settle)
		w.wire(w.pona(), relay)
		w.run(settle)
		relay.start()
		w.throughout(2*settle, "calls stay where they are", func() bool { return relay.reaches() == far })
	})
}

func TestRestartedRelayDoesNotAdvertiseADeadPONA(t *testing.T) {
	w := newWorld(t, 1)
	pona, relay := w.pona(), w.relay()
	w.wire(pona, relay)
	w.run(settle)
	pona.kill()
	relay.start()
	w.run(helloTimeout + time.Second)
	w.throughout(settle, "the relay admits to having no route", func() bool { return relay.Rank == link.NoRank })
}

func TestPONAThatLostItsMemoryIsFreshAgain(t *testing.T) {
	w := newWorld(t, 1)
	pona, relay := w.pona(), w.relay()
	wire := w.wire(pona, relay)
	w.run(5 * time.Minute)
	pona.powerOff()
	other := w.pona()
	w.within(time.Second, "another PONA is used", relay.uses(w.wire(other, relay)))
	other.powerOff()
	w.run(2 * freshFor)
	pona.disk = Memory{}
	pona.start() // its numbers look like a replay
	w.within(settle, "the first PONA is used", relay.uses(wire))
}
