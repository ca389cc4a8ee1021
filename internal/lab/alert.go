package lab

import (
	"fmt"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/terminal"
)

// AroundBoulder is a circle of 5 km around [Address], for alerts. Denver is a location 40 km away.
const (
	AroundBoulder = "40.02,-105.27 5"
	Denver        = "\n[location]\ncountry = \"US\"\nstate = \"CO\"\ncity = \"Denver\"\nlatitude = 39.7392\nlongitude = -104.9903\n"
)

func playAlert(s *Site, transcript *Transcript) {
	top, hub, branch := s.Host("pona"), s.Host("denver"), s.Host("boulder")
	far, near, late := s.Host("far"), s.Host("near"), s.Host("late")
	s.Outside(top).PSAP(PSAPAddress)
	s.Cable(top, "eth1", hub, "up")
	s.Cable(hub, "trunk", branch, "up")
	s.Cable(far, "eth0", hub, "down")
	s.Cable(near, "eth0", branch, "down")
	s.Cable(late, "eth0", branch, "spare")
	pona := top.PONA(`ports = ["eth1"]` + Address + Routing)
	denver := hub.Relay(pona, `ports = ["up", "trunk", "down"]`+Denver)
	boulder := branch.Relay(pona, `ports = ["up", "down", "spare"]`+Address)
	outside, inside := far.SOS("listen"), near.SOS("listen")
	boulder.AwaitReady()
	transcript.Step("A relay in Boulder has its uplink through a relay in Denver. Each has a terminal with no IP address.")

	issued := pona.Command("alerts", "issue", "--identifier", "flood", "--headline", "Flash flood: climb to safety", "--circle", AroundBoulder).Succeed()
	transcript.StepWithDetail("The operator issues a warning for 5 km round Boulder:", issued)
	headline := inside.AwaitAlert("flood", true).Headline
	transcript.Step("The terminal in Boulder shows %q. Its port's change counter is %d.", headline, boulder.AwaitAlerts("down", 1).AlertCounter)
	denver.AwaitAlerts("down", 0)
	Expect(len(outside.Events()) == 0, "the terminal in Denver was told %v", outside.Events())
	transcript.Step("Denver has passed the warning on, and announces none to its own terminal.")

	Must(hub.SetUp("trunk", false))
	boulder.Stop()
	boulder.Start()
	latecomer := late.SOS("listen")
	latecomer.AwaitAlert("flood", true)
	transcript.Step("The trunk is cut, and Boulder's relay restarts. A terminal that joins now gets the warning from its disk, and the counter is still %d.",
		boulder.ExpectCounter("down", 1, 1))

	transcript.StepWithDetail("The operator cancels it:", pona.Command("alerts", "cancel", "flood").Succeed())
	Must(hub.SetUp("trunk", true))
	inside.AwaitAlert("flood", false)
	latecomer.AwaitAlert("flood", false)
	boulder.ExpectCounter("down", 0, 0)
	transcript.Step("The trunk is reconnected, and both terminals learn that the warning is over. The counter is absent.")

	pona.Command("alerts", "issue", "--identifier", "water", "--headline", "Boil drinking water").Succeed()
	inside.AwaitAlert("water", true)
	outside.AwaitAlert("water", true)
	transcript.Step("A warning with no area reaches both cities. Boulder's counter goes on to %d, and Denver's starts at %d.",
		boulder.ExpectCounter("down", 1, 3), denver.ExpectCounter("down", 1, 1))
}

// AwaitAlert waits for the phone's next alert event, and checks its identifier and whether it is active.
func (p *Phone) AwaitAlert(identifier string, active bool) terminal.Event {
	event := p.Await(terminal.PublicAlert)
	Expect(strings.HasPrefix(event.Identifier, identifier) && event.Active == active, "%s told of %q, active %v", p.name, event.Identifier, event.Active)
	return event
}

// AwaitAlerts waits until a number of alerts are active on a port.
func (d *Daemon) AwaitAlerts(name string, count int) (port node.PortStatus) {
	d.Await(fmt.Sprintf("has %d alerts on %s", count, name), func(s node.Status) bool {
		return slices.ContainsFunc(s.Ports, func(p node.PortStatus) bool { port = p; return p.Name == name && len(p.Alerts) == count })
	})
	return port
}

// ExpectCounter waits until a number of alerts are active on a port. It then checks and returns the port's change counter.
func (d *Daemon) ExpectCounter(name string, alerts int, want uint8) uint8 {
	got := d.AwaitAlerts(name, alerts).AlertCounter
	Expect(got == want, "the change counter of %s is %d, not %d", d.name, got, want)
	return got
}
