package topology

import (
	"slices"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

func (n *node) revocation() sitekey.Revocation {
	return ourSite.Revoke(n.config.Node, sitekey.FirstKeyNumber)
}

func allKnow(nodes []*node, count int) func() bool {
	return func() bool {
		return !slices.ContainsFunc(nodes, func(n *node) bool { return len(n.router.Revoked()) != count })
	}
}

func TestRevocationsSpreadAlsoToANodeThatWasAway(t *testing.T) {
	w := enrolledWorld(t)
	w.mesh(4, 4, 1)
	here := slices.Clone(w.nodes)
	away := w.relay()
	w.wire(here[0], away)
	w.run(settle)
	away.powerOff()
	const count = 4*link.MaxRevocations + 1
	pona := here[slices.IndexFunc(here, (*node).isPONA)]
	for i := range byte(count) {
		pona.router.Revoke(ourSite.Revoke(chain.MAC{4, i}, 1))
	}
	w.within(settle, "the mesh knows", allKnow(here, count))
	away.start()
	w.within(2*time.Second, "the one that was away knows", allKnow(w.nodes, count))
}

func TestRevokedNeighbourIsDroppedForGood(t *testing.T) {
	w := enrolledWorld(t)
	relay, _, second := diamond(w)
	pona, stolen := relay.reaches(), relay.next()
	pona.router.Revoke(stolen.revocation())
	avoided := func() bool { return relay.uses(second)() && !relay.trusts(stolen) && !pona.trusts(stolen) }
	w.within(time.Second, "the stolen relay is avoided", avoided)
	w.throughout(settle, "it is avoided", avoided)

	relay.powerOff()
	second.cut = true // so that nobody can tell it again
	relay.start()
	w.throughout(settle, "it is not trusted after a reboot", func() bool { return !relay.trusts(stolen) })
	if relay.router.Counts.RevokedHello == 0 {
		t.Error("its hellos were not counted")
	}

	stolen.config.Credentials = new(ourSite.Enroll(stolen.config.Node, sitekey.FirstKeyNumber+1))
	stolen.start()
	w.within(2*time.Second, "its next key is trusted", func() bool { return relay.trusts(stolen) })
}

func TestRevocationDropsInheritedTrust(t *testing.T) {
	w, pona, relay, _ := pair(t)
	relay.kill()
	pona.start()
	w.throughout(time.Second, "the trust is inherited", func() bool { return pona.trusts(relay) })
	pona.router.Revoke(relay.revocation())
	w.within(IdleInterval, "it is dropped", func() bool { return !pona.trusts(relay) })
}

func TestRevokedNeighbourCannotHideBehindAnotherName(t *testing.T) {
	w, pona, stolen, wire := pair(t)
	stolen.kill()
	w.run(helloTimeout)
	wire.ends[0].inject(wire.ends[1].Address, link.Hello{Advert: link.Advert{Node: outsiderAddress, Metric: link.Unreachable}})
	pona.router.Revoke(stolen.revocation())
	w.within(IdleInterval, "it is dropped", func() bool { return !pona.trusts(stolen) })
}

func TestFalseRevocationIsRefused(t *testing.T) {
	_, pona, relay, wire := pair(t)
	edited := ourSite.Revoke(outsiderAddress, 1)
	edited.Node = pona.config.Node
	wire.ends[1].inject(wire.ends[0].Address, link.Revocations{edited})
	wire.ends[1].inject(outsiderAddress, link.Revocations{anotherSite.Revoke(pona.config.Node, 1)})
	relay.wantCounts(Counts{FalseRevocation: 2})
	if len(relay.router.Revoked()) > 0 || !relay.trusts(pona) {
		t.Errorf("revoked: %v", relay.router.Revoked())
	}
}
