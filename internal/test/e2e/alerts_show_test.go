package e2e

import (
	"os"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/terminal"
)

func TestAlertsAreShown(t *testing.T) {
	play(t, func(s *lab.Site) {
		d := newAlertPONA(t, s, s.Host("pona"), "")
		device := d.device
		const headline = "Orage $(echo no) `echo no`; '\""
		siren := device.File("siren")
		phone := device.SOS("listen", "--language", "fr", "--on-alert", `printf '%s\n' "$SOS_ALERT_ACTIVE $SOS_ALERT_COUNT $SOS_ALERT_HEADLINE" >> `+siren)
		d.Command("alerts", "issue", "--headline", "Drill", "--status", "Test").Succeed()
		d.post(alertToken, agencyAlert("storm", "<headline>Storm&#27;[2J&#155;</headline><instruction>Stay&lt;br/&gt;in</instruction></info>"+
			"<info><language>fr-CA</language><headline>"+headline+"</headline>"))
		phone.Await(terminal.PublicAlert)
		screen := device.Start("sos", "alerts", "--state-dir", device.File("sos"), "--language", "en", "--duration", "1h")
		screen.AwaitOutput("ALERT (Unknown): Storm [2J\n  WHAT TO DO: Stay\n  in\n")
		screen.Stop()

		d.Command("alerts", "cancel", "storm").Succeed()
		s.Await("the siren has started and stopped", func() bool {
			said, _ := os.ReadFile(siren)
			return string(said) == "true 1 "+headline+"\nfalse 0 "+headline+"\n"
		})
		lab.Expect(device.Start("sos", "alerts", "--state-dir", device.File("sos"), "--duration", "300ms").Wait() == 1, "an alert is still shown")
		phone.AwaitAlert("storm", false)
		phone.Stop()
		lab.Expect(strings.Count(phone.Output(), "\n") == 2, "there are not two events:\n%s", phone.Output())
		expectText("the events", phone.Output(), `"event":"alert"`, `"identifier":"storm","active":true`, `"identifier":"storm","active":false`, `"headline":"Orage`)
	})
}
