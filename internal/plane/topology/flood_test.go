package topology

import (
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
)

// flood sends a hello from a new unauthenticated sender to a port every millisecond.
func (w *world) flood(j *simPort, hello func(i int) link.Hello) {
	i := 0
	w.every(ms, func() {
		i++
		j.inject(chain.MAC{6, 0, 0, byte(i >> 16), byte(i >> 8), byte(i)}, hello(i))
	})
}

func TestHelloFloodTakesBoundedMemory(t *testing.T) {
	withAndWithoutKeys(t, func(_ *testing.T, w *world) {
		relay, first, _ := diamond(w)
		w.flood(first.ends[1], func(i int) link.Hello {
			a := link.Announcement{Origin: chain.MAC{6, byte(i >> 8), byte(i)}, Site: anotherSite.Keys()}
			a.Sign(anotherSite.Signer)
			return unsignedHello(a)
		})
		w.throughout(3*time.Second, "the route holds and the tables are bounded", func() bool {
			r := relay.router
			return relay.uses(first)() && len(r.neighbours) <= maxUntrustedPerPort+2 && len(r.origins) <= maxOrigins
		})
	})
}

func TestUntrustedNeighboursExpire(t *testing.T) {
	w, _, relay, wire := pair(t)
	wire.ends[1].inject(outsiderAddress, link.Hello{Advert: link.Advert{Metric: link.Unreachable}})
	w.within(0, "the outsider is known", func() bool { return len(relay.router.neighbours) == 2 })
	w.within(forgetAfter+time.Second, "it is forgotten", func() bool { return len(relay.router.neighbours) == 1 })
}

func TestFloodDoesNotBlockAnAuthenticatedNeighbour(t *testing.T) {
	w, _, between, top := pair(t)
	relay := w.relay()
	wire := w.wire(between, relay)
	w.run(settle)
	w.flood(wire.ends[1], func(i int) link.Hello { return unsignedHello(link.Announcement{Beat: uint32(i)}) })
	for range 3 {
		w.run(time.Second) // the port's signatures are spent
		top.setCarrier(false)
		w.within(10*ms, "the retraction is heard", func() bool { return relay.Rank == link.NoRank })
		top.setCarrier(true)
		w.within(time.Second, "the route is back", relay.live)
	}
}

func TestFloodDoesNotEvictANewcomerBeforeItsProof(t *testing.T) {
	w := enrolledWorld(t)
	pona, relay := w.pona(), w.relay()
	port := relay.plug(chain.MediumEthernet)
	w.flood(port, func(int) link.Hello { return link.Hello{Advert: link.Advert{Metric: link.Unreachable}} })
	w.run(time.Second)
	w.join(pona.plug(chain.MediumEthernet), port)
	w.within(2*time.Second, "the PONA is authenticated", func() bool { return relay.live() && relay.Trusted })
}
