package e2e

import (
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
)

func (w *pairSite) awaitUplink(ap *lab.Daemon, to *lab.PairedPONA) {
	ap.Await("uses "+to.Host.Name, usesPONA(top{Daemon: to.Daemon}))
}

func (w *pairSite) expectNewCallAt(pona *lab.PairedPONA) {
	h := w.Host("another")
	w.air.Plug(h, "wlan0")
	contact := w.Dial(h, w.psap, "112").Contact()
	lab.Expect(strings.Contains(contact, pona.SIP), "the new call came from %s", contact)
}

func TestDrainKeepsCallsInACluster(t *testing.T) {
	withPONAPair(t, true, "", func(w *pairSite) {
		first, second, ap := w.belowBoth()
		phone, call := connect(w.Site, w.caller, w.psap)
		waiting := first.Command("drain", "--wait", "1m")
		w.awaitUplink(ap, second)
		w.expectNewCallAt(second)
		w.expectUndisturbed(call, first)
		t.Logf("silence at the PSAP: %v", call.Reception().Silence)
		lab.Expect(waiting.Running() && first.Command("drain", "--wait", "50ms").Wait() == 1, "drain did not wait for the call")
		hangUp(phone, call)
		expectText("drain", waiting.Succeed(), "calls in progress: 0")
		w.AwaitSynced()
		first.Stop()
		w.ExpectCallback(phone, w.psap, second.RewriteContact(call.Contact()))
	})
}

func TestDrainWithoutAClusterWaitsForCalls(t *testing.T) {
	withPONAPair(t, false, "", func(w *pairSite) {
		first, second, ap := w.belowBoth()
		phone, call := connect(w.Site, w.caller, w.psap)
		expectText("drain", first.Command("drain").Succeed(), "once no call is in progress")
		w.expectUndisturbed(call, first)
		lab.Expect(w.Above(ap) == first, "the relay has left in mid-call")
		hangUp(phone, call)
		w.awaitUplink(ap, second)
		w.expectNewCallAt(second)

		expectText("drain", first.Command("drain", "--cancel").Succeed(), "taking new calls")
		expectText("drain", second.Command("drain").Succeed(), "draining: relays that reach another")
		w.awaitUplink(ap, first)
	})
}

func TestDrainStillTakesCallsThatHaveNoOtherPONA(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		l := newLine(s, "")
		l.Command("drain", "--wait", "10s").Succeed()
		expectText("status", l.Command("status").Succeed(), "draining")
		l.lower.Await("keeps its uplink", func(s node.Status) bool { return s.Ready })
		roundTrip(s, l.caller.Host, l.psap)
	})
}
