package topology

import (
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/plane/link"
)

func FuzzReceive(f *testing.F) {
	_, pona, relay, _ := pair(f)
	for _, m := range []link.Message{
		pona.router.hello, relay.router.hello, unsignedHello(pona.router.newest), link.Hello{Advert: link.Advert{Metric: link.Unreachable}},
		link.Solicit{}, link.Offer{}, link.Challenge{}, link.Proof{},
		link.Request{Exceed: true, Announcement: pona.router.newest}, link.Revocations{ourSite.Revoke(outsiderAddress, 1)},
		signedPage(ourSite, 1), signedPage(anotherSite, 1),
	} {
		f.Add(m.Encode(), true)
		f.Add(m.Encode(), false)
		f.Add(m.Encode()[:5], false)
	}
	f.Fuzz(func(t *testing.T, payload []byte, asNeighbour bool) {
		w := enrolledWorld(t)
		pona, relay, keyless := w.pona(), w.relay(), w.add(false, nil)
		wires := w.row(pona, relay, keyless)
		w.run(time.Second)
		for _, wire := range wires {
			for _, j := range wire.ends {
				from := Peer{Port: j.Number, Address: outsiderAddress}
				if asNeighbour {
					from.Address = wire.beyond(j).Address
				}
				j.receive(from, 0, payload)
			}
		}
		w.run(time.Second)
		if relay.reaches() != pona || !relay.Trusted || len(relay.trusted) != 1 || len(pona.trusted) != 1 {
			t.Errorf("relay: %+v, trusting %v; the PONA trusts %v", relay.State, relay.trusted, pona.trusted)
		}
	})
}

func TestMalformedPayloadIsCounted(t *testing.T) {
	_, pona, relay, wire := pair(t)
	hello := pona.router.hello.Encode()
	for length := range hello {
		wire.ends[1].receive(relay.Uplink, 0, hello[:length])
	}
	relay.wantCounts(Counts{Malformed: uint64(len(hello))})
}
