package lab

import (
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/gateway"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/pona/relays"
	"github.com/emsvc/emsvc/locdb"
)

// GatewayAddress is where an [Office]'s phones send their emergency calls.
const GatewayAddress = "10.0.0.1:5060"

// Gateway is a host's `sos gateway`.
type Gateway struct {
	*Process
	host *Host
	args []string
}

// Gateway starts a [Gateway], and waits until it has an uplink.
func (h *Host) Gateway(args ...string) *Gateway {
	g := &Gateway{host: h, args: append([]string{"gateway", "--state-dir", h.File("sos")}, args...)}
	g.Start()
	return g
}

// Start runs the gateway, for the first time or again.
func (g *Gateway) Start() {
	g.Process = g.host.Start("sos", g.args...)
	g.Await("has an uplink", func(s gateway.Status) bool { return s.Ready })
}

// Await waits until the gateway's status meets a condition.
func (g *Gateway) Await(what string, holds func(gateway.Status) bool) (status gateway.Status) {
	g.site.Await("the gateway "+what, func() bool {
		Expect(g.Running(), "the gateway has exited")
		var err error
		status, err = control.Ask[gateway.Status](g.host.File("sos/gateway"))
		return err == nil && holds(status)
	})
	return status
}

// Office is a switch with a relay, whose ports room301 to room303 lead to those rooms, below a PONA.
// The switch has [GatewayAddress] on its bridge.
type Office struct {
	Relay, PONA *Daemon
	PSAP        *psap.PSAP
}

// Office builds an [Office]. It adds the settings to the relay's configuration.
func (s *Site) Office(settings string) *Office {
	edge, top := s.Host("switch"), s.Host("pona")
	o := &Office{PSAP: s.Outside(top).PSAP(PSAPAddress)}
	s.Cable(edge, "up0", top, "eth1")
	Must(edge.Bridge("br0"))
	Port{Host: edge, Name: "br0"}.AddAddress("10.0.0.1/24")
	config := `ports = ["up0", "br0"]` + Address + settings
	for _, room := range []string{"301", "302", "303"} {
		config += fmt.Sprintf("\n[port.room%s.location]\nfloor = \"3\"\nroom = %[1]q\n", room)
	}
	o.PONA = top.PONA(`ports = ["eth1"]` + Address + Routing)
	o.Relay = edge.Relay(o.PONA, config)
	o.PONA.AwaitReady()
	o.Relay.AwaitReady()
	return o
}

// Plug cables a host to a port of the switch, and returns the host's end.
func (o *Office) Plug(h *Host, port, address string) Port {
	own, _ := h.site.Cable(h, "eth0", o.Relay.Host, port)
	Must(o.Relay.Host.Join("br0", port))
	own.AddAddress(address)
	return own
}

// AwaitPorts waits until the PONA knows some ports of the switch.
func (o *Office) AwaitPorts(names ...string) {
	for _, name := range names {
		o.Relay.Host.site.Await("the PONA knows port "+name, func() bool {
			for _, n := range must(control.Request[[]locdb.Node](o.PONA.Host.File("state"), relays.ListRequest)) {
				if slices.ContainsFunc(n.Ports, func(p locdb.Port) bool { return p.Name == name }) {
					return true
				}
			}
			return false
		})
	}
}

// Move simulates moving a cable from one port of the switch to another, by renaming the switch's interface.
func (o *Office) Move(from, to string) {
	h := o.Relay.Host
	Must(h.SetUp(from, false))
	Must(h.OnLink(from, func(link netlink.Link) error { return netlink.LinkSetName(link, to) }))
	Must(h.SetUp(to, true))
	o.AwaitPorts(to)
}

// ExpectPhone checks that a call carries the phone's own MAC address, and a verified room on the third floor.
func ExpectPhone(call *psap.Call, phone Port, room string) {
	ExpectPlace(call, "3", room)
	device := must(call.Device())
	mac := strings.ToUpper(strings.ReplaceAll(phone.Address.String(), ":", "-"))
	Expect(device.MAC == mac, "the PSAP was given the MAC %s, not %s", device.MAC, mac)
	Expect(device.Chain[0].Verified && device.Chain[0].Port == "room"+room, "the first hop is %+v", device.Chain[0])
}

func playSIPPhone(s *Site, transcript *Transcript) {
	o := s.Office("")
	desk := s.Host("phone")
	jack := o.Plug(desk, "room301", "10.0.0.21/24")
	o.AwaitPorts("room301")
	g := o.Relay.Host.Gateway()
	phone := desk.PSAP("10.0.0.21:5060")
	phone.User = "+13035550131"
	transcript.StepWithDetail("`sos gateway` runs beside the switch's relay. The phone speaks only SIP, and has no account there.",
		"phone ══SIP══ switch (relay, gateway) ──802.3── pona ══SIP══ psap")

	dial := func(number, room string) *psap.Call {
		dialled := must(phone.CallBack("sip:"+number+"@"+GatewayAddress, CallerPitch))
		call := s.Answer(o.PSAP)
		ExpectPhone(call, jack, room)
		Expect(strings.Contains(call.Header("From"), phone.User), "the call is from %s", call.Header("From"))
		transcript.Step("The phone %s dials %s. The PSAP gets that MAC, the number %s, and: %s.", jack.Address, number, phone.User, must(call.Address()))
		s.converse(transcript, dialled, call)
		return call
	}
	dial("911", "301")
	refused := must(phone.CallBack("sip:5550100@"+GatewayAddress, CallerPitch))
	status := Receive(s, "a refusal", refused.Outcome())
	Expect(status == 404, "an ordinary number got %d", status)
	transcript.Step("It dials 5550100, and gets 404: the gateway accepts only emergency numbers.")

	o.Move("room301", "room302")
	transcript.Step("It is carried to the next room. Nobody tells the gateway.")
	call := dial("9911", "302")

	g.Stop()
	g.Start()
	callback := must(o.PSAP.CallBack(call.Contact(), PSAPPitch))
	rung := Receive(s, "the callback at the phone", phone.Calls())
	Must(rung.Answer(CallerPitch))
	transcript.Step("The gateway restarts. The PSAP calls back, and the phone rings, from %s.", strings.Split(rung.Header("From"), ";")[0])
	s.converse(transcript, rung, callback)
}

// converse checks the audio both ways, and has the PSAP hang up.
func (s *Site) converse(transcript *Transcript, atPhone, atPSAP *psap.Call) {
	s.AwaitAudio(atPSAP, 15)
	s.AwaitAudio(atPhone, 5)
	Must(atPSAP.Hangup())
	Receive(s, "the hang-up at the phone", atPhone.Ended())
	transcript.Step("The PSAP hears %v of the caller, and the caller %v of the PSAP, which hangs up.",
		ExpectVoice("the PSAP", atPSAP.Heard(), CallerPitch), ExpectVoice("the phone", atPhone.Heard(), PSAPPitch))
}
