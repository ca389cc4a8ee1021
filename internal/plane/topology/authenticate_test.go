package topology

import (
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
)

var outsiderAddress = chain.MAC{6, 6, 6, 6, 6, 6}

// pair is a settled PONA and relay, both enrolled.
func pair(t testing.TB) (w *world, pona, relay *node, wire *line) {
	w = enrolledWorld(t)
	pona, relay = w.pona(), w.relay()
	wire = w.wire(pona, relay)
	w.run(settle)
	return w, pona, relay, wire
}

// unsignedHello returns a hello without a voucher that carries an announcement.
func unsignedHello(a link.Announcement) link.Hello {
	return link.Hello{Advert: link.Advert{Node: outsiderAddress, Session: 1, Origin: a.Origin, Sequence: a.Sequence}, Announcement: a}
}

func (n *node) wantCounts(want Counts) {
	n.world.t.Helper()
	if n.router.Counts != want {
		n.world.t.Errorf("counted %+v, want %+v", n.router.Counts, want)
	}
}

func TestAuthenticatedNeighbourBeatsAnImpostor(t *testing.T) {
	w := enrolledWorld(t)
	pona, between, relay := w.pona(), w.relay(), w.relay()
	w.wire(pona, between)
	rogueLink := w.impostor(pona, relay)
	w.within(2*time.Second, "with nobody else, the outsider is followed, untrusted", func() bool {
		return relay.uplinkLine() == rogueLink && !relay.Trusted
	})
	radio := w.radio(between, relay)
	w.within(2*time.Second, "the longer, authenticated path is used", relay.uses(radio))
	w.throughout(30*time.Second, "it stays so", func() bool { return relay.uses(radio)() && relay.Trusted })
}

func TestFalseAnnouncementIsRefused(t *testing.T) {
	_, pona, relay, wire := pair(t)
	edited, foreign := pona.router.newest, link.Announcement{Sequence: 9, Site: anotherSite.Keys()}
	edited.Sequence++
	foreign.Sign(anotherSite.Signer)
	wire.ends[1].inject(outsiderAddress, unsignedHello(edited))
	wire.ends[1].inject(outsiderAddress, unsignedHello(foreign))
	relay.wantCounts(Counts{FalseAnnouncement: 2})
	if heard := relay.router.Neighbours(); len(heard) != 1 {
		t.Errorf("neighbours: %+v", heard)
	}
}

func TestRequestRaisesTheSequenceByOneStepOnly(t *testing.T) {
	_, pona, _, wire := pair(t)
	request := link.Request{Exceed: true, Announcement: pona.router.newest}
	want := request.Sequence + 1
	wire.ends[0].inject(outsiderAddress, request)
	wire.ends[0].inject(outsiderAddress, request)
	request.Sequence += 1000
	wire.ends[0].inject(outsiderAddress, request)
	pona.wantCounts(Counts{FalseAnnouncement: 1})
	if got := pona.router.newest.Sequence; got != want {
		t.Errorf("sequence %d, want %d", got, want)
	}
}

func TestFalseHelloIsRefused(t *testing.T) {
	w, pona, relay, wire := pair(t)
	edited := pona.router.hello
	edited.Counter, edited.Metric = edited.Counter+1, link.Unreachable
	wire.ends[1].inject(wire.ends[0].Address, edited)

	foreign := link.Hello{Advert: link.Advert{Node: outsiderAddress, Session: 1, Metric: link.Unreachable}}
	other := New(Config{Node: outsiderAddress, Credentials: new(anotherSite.Enroll(outsiderAddress, 1)), Random: relay.config.Random}, w.now())
	foreign.Sign(other.config.Credentials.Certificate, other.identity)
	wire.ends[1].inject(outsiderAddress, foreign)
	wire.ends[1].inject(wire.ends[0].Address, link.Hello{Advert: foreign.Advert}) // unsigned, under the PONA's address

	relay.wantCounts(Counts{FalseHello: 2})
	w.throughout(settle, "nothing changes", func() bool { return relay.live() && relay.Trusted && len(relay.trusted) == 1 })
}

func TestFalseProofIsRefused(t *testing.T) {
	w, pona, relay, wire := pair(t)
	wire.ends[1].inject(outsiderAddress, pona.router.hello)
	wire.ends[1].inject(outsiderAddress, link.Proof{})
	// The PONA's own answer, but for another link.
	statement := link.Statement{
		Challenge:  relay.router.find(Peer{Port: 1, Address: outsiderAddress}).pendingAuth.challenge,
		Challenger: wire.ends[1].Address, Prover: wire.ends[0].Address, Session: pona.router.hello.Session,
	}
	wire.ends[1].inject(outsiderAddress, link.Proof{Signature: pona.router.identity.Sign(link.Proving, statement.Signed())})
	relay.wantCounts(Counts{FalseProof: 2})
	w.throughout(settle, "only the PONA is trusted", func() bool { return len(relay.trusted) == 1 })
}

func TestReplayedHelloChangesNothing(t *testing.T) {
	w, _, relay, _ := pair(t)
	below := w.relay()
	wire := w.wire(relay, below)
	var recorded []link.Hello
	for range 2 { // a retraction and a route, of an old session and of this one
		relay.start()
		recorded = append(recorded, relay.router.hello)
		w.run(settle)
		recorded = append(recorded, relay.router.hello)
	}
	w.run(3 * freshFor)
	want := below.router.uplink.hello.Advert
	for _, hello := range recorded {
		for range 3 {
			wire.ends[1].inject(wire.ends[0].Address, hello)
			w.throughout(proofTimeout, "the route is live, authenticated and fresh", func() bool {
				uplink := below.router.uplink
				return below.live() && below.Trusted && uplink.hello.Advert == want && w.now().Before(uplink.freshUntil)
			})
		}
	}
}

func TestStaleAnnouncementIsNotFollowed(t *testing.T) {
	w := newWorld(t, 1)
	pona, relay := w.pona(), w.relay()
	wire := w.wire(pona, relay)
	w.run(settle)
	wire.cut = true
	frozen := &node{router: &Router{hello: pona.router.hello}, State: pona.State}
	w.run(freshFor)
	w.impostor(frozen, relay)
	w.throughout(settle, "the outsider is not followed", func() bool { return relay.uplinkLine() == wire })
}
