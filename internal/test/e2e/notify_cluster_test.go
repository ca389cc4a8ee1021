package e2e

import (
	"os"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
)

func TestAPONAThatTakesACallOverSendsOnlyPendingNotifications(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		pairSite := s.PONAPair(true, lab.ToPSAP)
		radio := s.Host("ap")
		centre := pairSite.Centre.PSAP(lab.PSAPAddress)
		caller := plugTerminal(s, radio)
		desk := newFrontDesk(t, s, pairSite.Centre, pairSite.West.Host, pairSite.East.Host)
		desk.open()
		first := pairSite.Above(pairSite.AP(radio, "301", pairSite.West, pairSite.East))
		second := pairSite.Other(first)
		first.Host.Write("smtp.password", "wrong") // The e-mail is then still pending when this PONA dies.
		for _, member := range []*lab.PairedPONA{first, second} {
			config, err := os.ReadFile(member.Config())
			lab.Must(err)
			_, settings, _ := strings.Cut(string(config), "\nports")
			member.Reload("ports" + settings + smtpTable + hookTable("desk", `email = ["desk@example.org"]`))
		}
		phone, call := connect(s, caller, centre)
		first.AwaitCount("notifications_sent", 1)
		first.AwaitAlarm("cannot notify desk by email")
		pairSite.AwaitSynced()
		first.Kill()
		expectText("the e-mail", desk.await("desk@example.org", "EMERGENCY CALL"), "room 301")

		first.Host.Write("smtp.password", "letmein")
		first.Start()
		first.Await("owes nothing", func(node.Status) bool {
			return strings.Contains(askConsole(first.Daemon, "/metrics", 200), "emsvc_notifications_waiting 0\n")
		})
		hangUp(phone, call)
		lab.Expect(second.Count("calls_picked_up") == 1 && len(desk.got("/desk", "")) == 1 && len(desk.got("desk@example.org", "")) == 1, "the desk got:\n%s", desk.Output())
	})
}
