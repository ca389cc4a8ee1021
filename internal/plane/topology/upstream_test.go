package topology

import (
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
)

func (j *simPort) upstream() bool { return j.node.router.Upstream(j.Number) }

func TestOnlyTheNearestNodeServesASharedLAN(t *testing.T) {
	withAndWithoutKeys(t, func(t *testing.T, w *world) {
		pona, near, between, far := w.pona(), w.relay(), w.relay(), w.relay()
		w.wire(pona, near)
		wire := w.row(pona, between, far)[1]
		w.run(settle)
		lan := w.lan(near, far)
		w.run(settle)
		if !far.uses(wire)() || lan[0].upstream() || !lan[1].upstream() {
			t.Fatalf("the LAN is upstream of near: %t, of far: %t (%+v)", lan[0].upstream(), lan[1].upstream(), far.State)
		}
		near.powerOff()
		w.within(2*time.Second, "the other node serves the LAN", func() bool { return !lan[1].upstream() })
	})
}

func TestOneRadioMeshWithoutKeys(t *testing.T) {
	w := newWorld(t, 1)
	var radios []*simPort
	for i, n := range append([]*node{w.pona()}, w.relays(4)...) {
		radios = append(radios, n.plug(chain.MediumMesh))
		if i > 0 {
			w.join(radios[i-1], radios[i])
		}
	}
	w.run(settle)
	for i, radio := range radios {
		if n := radio.node; !n.live() || int(n.Rank) != i || n.Trusted != (i == 0) || radio.upstream() != (i > 0) {
			t.Errorf("node %d: %+v, upstream %t", i, n.State, radio.upstream())
		}
	}
}

func TestRadioBesideTheUplinkServesItsCallers(t *testing.T) {
	w := enrolledWorld(t)
	pona, relay := w.pona(), w.relay()
	wire, radio := w.wire(pona, relay), w.radio(pona, relay)
	w.run(settle)
	if !wire.ends[1].upstream() || radio.ends[1].upstream() {
		t.Errorf("upstream: wire %t, radio %t", wire.ends[1].upstream(), radio.ends[1].upstream())
	}
}

func TestUnauthenticatedHelloCannotSilenceAPort(t *testing.T) {
	w := enrolledWorld(t)
	pona, relay := w.pona(), w.relay()
	w.wire(pona, relay)
	w.run(settle)
	wire := w.impostor(pona, relay)
	w.throughout(settle, "the port serves terminals", func() bool { return !wire.ends[1].upstream() })
}

// impostor connects an unauthenticated node to a victim. It answers probes, and replays a PONA's latest announcement as
// its own.
func (w *world) impostor(pona, victim *node) *line {
	outsider := w.add(false, nil)
	wire := w.wire(outsider, victim)
	outsider.kill()
	outsider.State = State{Uplink: Peer{Port: 1}, SiteKey: pona.SiteKey}
	w.every(helloInterval/4, func() {
		hello := pona.router.hello
		hello.Node, hello.Voucher = outsider.config.Node, link.Voucher{}
		w.send(wire.ends[0], Frame{To: Peer{Address: chain.Group()}, Payload: hello.Encode()})
	})
	return wire
}
