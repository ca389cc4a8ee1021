package lab

import (
	"strings"

	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/node"
)

// albanyConfig is the configuration of an access point that was moved from another office without being edited.
const albanyConfig = `ports = ["wlan0", "eth0"]
[location]
country = "US"
state = "NY"
city = "Albany"
street = "State Street"
number = "80"
floor = "12"
room = "1204"
latitude = 42.6496
longitude = -73.7533
[port.wlan0]
medium = "802.11"`

func playMismatch(s *Site, transcript *Transcript) {
	top, h, caller := s.Host("pona"), s.Host("ap"), s.Host("terminal")
	centre := s.Outside(top).PSAP(PSAPAddress)
	s.Cable(top, "eth1", h, "eth0")
	s.Cable(caller, "wlan0", h, "wlan0")
	pona := top.PONA(`ports = ["eth1"]` + Address + Routing)
	ap := h.Relay(pona, albanyConfig)
	transcript.Step("An access point from the Albany office is plugged in at Boulder, and still has its old address.")

	ap.AwaitVerdict("failed")
	transcript.StepWithDetail("It checks its location with the PONA as it starts. Before any call, `relay status` says:", ap.AwaitAlarm("location check:"))
	audit := pona.Command("audit")
	Expect(audit.Wait() == 1 && strings.Contains(audit.Output(), "conflict"), "the audit found no conflict: %s", audit.Output())
	transcript.StepWithDetail("`pona audit` exits with 1:", audit.Output())

	call := s.Dial(caller, centre, "112")
	place := must(call.Address())
	chain := must(call.Device()).Chain
	Expect(place.City == "Boulder" && place.Room == "", "the PSAP was told %s", place)
	Expect(chain[0].Address.City == "Albany" && strings.Contains(call.Invite(), "CONFLICT"), "the PSAP was not told of the conflict")
	pona.AwaitCount("calls_location_conflict", 1)
	transcript.Step("Somebody dials 112 before the address is fixed. No cable is that long, so the PSAP is told %s, and that the access point says %s.", place, chain[0].Address)

	ap.Reload(KeyFile + `ports = ["wlan0", "eth0"]` + Address + "floor = \"3\"\nroom = \"301\"\n[port.wlan0]\nmedium = \"802.11\"")
	ap.AwaitVerdict("ok")
	transcript.StepWithDetail("The operator corrects the address, and the check passes. `pona audit` exits with 0:", pona.Command("audit").Succeed())
	transcript.StepWithDetail("`pona locate` shows the location that a caller would get now:", pona.Command("locate", "--node", h.Node.String(), "--port", "wlan0").Succeed())
	call = s.Dial(caller, centre, "112")
	ExpectPlace(call, "3", "301")
	transcript.Step("The next call is from %s.", must(call.Address()))
}

// AwaitVerdict waits for the outcome of a relay's location check.
func (d *Daemon) AwaitVerdict(verdict node.Verdict) {
	d.Await("has the verdict "+string(verdict), func(s node.Status) bool { return s.LocationCheck == verdict })
}

// Dial makes a short call, has a PSAP answer it, and returns the call once it has ended.
func (s *Site) Dial(from *Host, centre *psap.PSAP, number string) *psap.Call {
	phone := from.SOS("call", number, "--duration", "20ms", "--callback-wait", "0s")
	call := s.Answer(centre)
	phone.Succeed()
	return call
}
