package bpf

import (
	"slices"
	"testing"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// policed is a datapath whose rate limits are so low that a test exceeds them.
type policed struct {
	*testing.T
	datapath *Datapath
	site     site
	xdp      bool
	made     int
}

func eachPolicer(t *testing.T, test func(*policed)) {
	for _, xdp := range []bool{false, true} {
		p := &policed{T: t, datapath: open(t, Options{PinDir: testenv.PinDir(t)}), site: usualSite(loopback, 99), xdp: xdp}
		p.site.node.Limits = Limits{Edge: 20, Call: 20, Neighbour: 20}
		p.site.install(t, p.datapath)
		test(p)
	}
}

func (p *policed) unauthenticated() chain.MAC {
	p.made++
	return chain.MAC{2, 7, 4: byte(p.made >> 8), 5: byte(p.made)}
}

func (p *policed) expect(want string, f ether.Frame) {
	p.Helper()
	if got := run(p, p.datapath, p.xdp, bare(f)).Outcome; got != want {
		p.Fatalf("xdp=%v: %s, not %s", p.xdp, got, want)
	}
}

// exhaust sends frames until one is dropped, which must be for the given cause and after a fair burst.
func (p *policed) exhaust(cause string, next func() ether.Frame) {
	p.Helper()
	for sent := range 1000 {
		if got := run(p, p.datapath, p.xdp, bare(next())); got.Verdict == dropped {
			if got.Outcome != cause || sent < 4 {
				p.Fatalf("xdp=%v: %s after %d frames, not %s", p.xdp, got.Outcome, sent, cause)
			}
			return
		}
	}
	p.Fatalf("xdp=%v: never met %s", p.xdp, cause)
}

func always(f ether.Frame) func() ether.Frame { return func() ether.Frame { return f } }

func upFrom(source chain.MAC, hops int, payloadType byte) ether.Frame {
	return frame(chain.Up, source, portMAC, hopsBelow(hops), append([]byte{payloadType}, payload(99)...))
}

func linkFrom(source chain.MAC, messageType byte) ether.Frame {
	return frame(chain.Link, source, portMAC, nil, append([]byte{messageType}, payload(OfferSize)...))
}

func (p *policed) downTo(terminal chain.MAC, flags uint8) ether.Frame {
	hop := p.site.port.Hop
	hop.Source, hop.Edge = terminal, true
	f := frame(chain.Down, parentMAC, portMAC, chain.Chain{}.Push(hop, currentKey.Key, connection), payload(100))
	f.Flags = flags
	return f
}

const setUpType, sealedType, solicitType, probeType, helloType = 1, 2, 1, 3, 4

func TestOneSourceGetsOnlyAPartOfThePort(t *testing.T) {
	eachPolicer(t, func(p *policed) {
		p.exhaust("drop_source_budget", always(upFrom(terminalMAC, 0, sealedType)))
		p.expect("pushed", upFrom(p.unauthenticated(), 0, sealedType))
		p.exhaust("drop_source_budget", always(linkFrom(terminalMAC, solicitType)))
		p.expect("offered", linkFrom(p.unauthenticated(), solicitType))
	})
}

func TestAFloodSparesSetUpsCallsAndNeighbours(t *testing.T) {
	eachPolicer(t, func(p *policed) {
		p.expect("popped", p.downTo(terminalMAC, chain.FlagAdmitted))
		p.exhaust("drop_port_budget", func() ether.Frame { return upFrom(p.unauthenticated(), 0, sealedType) })
		p.expect("pushed", upFrom(p.unauthenticated(), 0, setUpType))
		p.expect("pushed", upFrom(p.unauthenticated(), 15, setUpType))
		for range 3 {
			p.expect("pushed", upFrom(terminalMAC, 0, sealedType))
			p.expect("pushed", upFrom(childMAC, 1, sealedType))
		}
		p.exhaust("drop_port_budget", func() ether.Frame { return linkFrom(p.unauthenticated(), helloType) })
		p.expect("offered", linkFrom(p.unauthenticated(), solicitType))
		for range 3 {
			p.expect("offered", linkFrom(childMAC, probeType))
		}
	})
}

func TestAlertsLeaveRoomForHellos(t *testing.T) {
	const askType, pieceType = 11, 13
	eachPolicer(t, func(p *policed) {
		p.exhaust("drop_port_budget", func() ether.Frame { return linkFrom(p.unauthenticated(), askType) })
		p.exhaust("drop_neighbour_budget", always(linkFrom(childMAC, pieceType)))
		for range 4 {
			p.expect("offered", linkFrom(p.unauthenticated(), probeType))
			p.expect("offered", linkFrom(childMAC, probeType))
		}
	})
}

func TestEveryClassHasARateLimit(t *testing.T) {
	eachPolicer(t, func(p *policed) {
		p.expect("popped", p.downTo(terminalMAC, chain.FlagAdmitted))
		p.exhaust("drop_call_budget", always(upFrom(terminalMAC, 0, sealedType)))
		p.exhaust("drop_port_budget", func() ether.Frame { return upFrom(p.unauthenticated(), 0, setUpType) })
		p.exhaust("drop_port_budget", func() ether.Frame { return linkFrom(p.unauthenticated(), solicitType) })
		p.exhaust("drop_neighbour_budget", always(upFrom(childMAC, 1, sealedType)))
		p.exhaust("drop_neighbour_budget", always(linkFrom(childMAC, helloType)))
		p.exhaust("drop_neighbour_budget", always(p.downTo(terminalMAC, 0)))
	})
}

func TestAdmissionIsForOneSourceAndConnectionAndExpires(t *testing.T) {
	eachPolicer(t, func(p *policed) {
		unflagged, other := p.unauthenticated(), upFrom(terminalMAC, 0, sealedType)
		p.expect("popped", p.downTo(unflagged, 0))
		p.exhaust("drop_source_budget", always(upFrom(unflagged, 0, sealedType)))

		p.expect("popped", p.downTo(terminalMAC, chain.FlagAdmitted))
		other.Connection++
		notAdmitted := func(f ether.Frame) func() bool {
			return func() bool {
				outcome := run(p, p.datapath, p.xdp, bare(f)).Outcome
				return outcome == "drop_source_budget" || outcome == "drop_port_budget"
			}
		}
		testenv.Eventually(p, "another connection meets the edge rate limit", notAdmitted(other))
		p.exhaust("drop_call_budget", always(upFrom(terminalMAC, 0, sealedType)))
		testenv.Eventually(p, "the admission expires", notAdmitted(upFrom(terminalMAC, 0, sealedType)))
	})
}

func TestOtherCallsCannotCrowdOutSpeech(t *testing.T) {
	eachPolicer(t, func(p *policed) {
		p.site.node.Limits.Call = 1_000_000
		p.site.install(p, p.datapath)
		greedy := p.unauthenticated()
		p.expect("popped", p.downTo(greedy, chain.FlagAdmitted))
		p.expect("popped", p.downTo(terminalMAC, chain.FlagAdmitted))
		// Under emulation, reading the counters for each frame would be slower than speech.
		outcomes, flood, burst := watch(p, p.datapath), bare(upFrom(greedy, 0, sealedType)), 0
		for burst < 1000 && runHooks(p, p.datapath, p.xdp, flood).Verdict != dropped {
			burst++
		}
		if got := outcomes(); !slices.Equal(got, []string{"pushed", "drop_call_budget"}) || burst < 4 {
			p.Fatalf("xdp=%v: the greedy call met %q after %d frames", p.xdp, got, burst)
		}
		for range 5 {
			p.expect("pushed", upFrom(terminalMAC, 0, sealedType))
		}
	})
}
