package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/terminal"
)

// roomForOne is the configuration of a PONA with one call slot. It probes often, because a PONA offers its free slots to callers
// only after a probe has found the PSAP, which starts later.
const roomForOne = "probe_interval = \"1s\"\n[limits]\ncalls = 1\n"

func TestACallerBehindARelayGoesRoundAFullPONA(t *testing.T) {
	for _, clustered := range []bool{false, true} {
		t.Run(fmt.Sprint("clustered ", clustered), func(t *testing.T) {
			withPONAPair(t, clustered, roomForOne, func(w *pairSite) {
				first, second, ap := w.belowBoth()
				ap.Await("has a detour", func(s node.Status) bool {
					return slices.ContainsFunc(s.Neighbours, func(n node.NeighbourStatus) bool { return n.Detour })
				})
				phone, call := connect(w.Site, w.caller, w.psap)

				late := w.air.Plug(w.Host("late"), "wlan0").Host
				latePhone, lateCall := connect(w.Site, late, w.psap)
				lab.Expect(strings.Contains(lateCall.Contact(), second.SIP), "the second call came from %s", lateCall.Contact())
				if clustered { // Only a cluster shares the relay's report.
					lab.ExpectPlace(lateCall, "3", "301")
				}
				ap.Kill() // The restarted relay does not know the other PONA at first.
				ap.Start()
				ap.AwaitReady()
				w.AwaitAudio(lateCall, 25)
				w.expectUndisturbed(call, first)
				lab.Expect(w.Above(ap) == first && first.Count("frames_tunnelled") == 0, "a call in progress was moved")

				// With both PONAs full, the next caller waits, and takes the first call slot that becomes free.
				last := w.air.Plug(w.Host("last"), "wlan0").Host.SOS("call", "112")
				lab.Expect(last.Await(terminal.Status).Status == "waiting", "the third caller was not told to wait")
				hangUp(latePhone, lateCall)
				lab.Expect(strings.Contains(w.Answer(w.psap).Contact(), second.SIP), "the third call did not go to the PONA with room")
				last.Await(terminal.Answered)

				latePhone.Stop() // The terminal's next process must still take the detour.
				w.ExpectCallback(late.SOS("listen", "--auto-answer"), w.psap, lateCall.Contact())
				hangUp(phone, call)
			})
		})
	}
}

func TestACallerWithTwoLinksLeavesAFullPONA(t *testing.T) {
	withPONAPair(t, false, roomForOne, func(w *pairSite) {
		connect(w.Site, w.West.LAN.Plug(w.Host("early"), "eth0").Host, w.psap)
		late := w.West.LAN.Plug(w.Host("late"), "eth0").Host
		phone := late.SOS("call", "112")
		lab.Expect(phone.Await(terminal.Status).Status == "waiting", "the caller was not told to wait")
		w.East.LAN.Plug(late, "eth1")
		lab.Expect(strings.Contains(w.Answer(w.psap).Contact(), w.East.SIP), "the call did not go to the PONA with room")
		phone.Await(terminal.Answered)
		lab.Expect(w.West.Count("calls_placed") == 1, "the full PONA placed it too")
	})
}
