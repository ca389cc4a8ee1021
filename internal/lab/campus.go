package lab

import (
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/node"
)

// These are the SIP addresses of a PONA and its PSAP, from a range that is reserved for documentation.
const (
	PONAAddress = "192.0.2.1:5060"
	PSAPAddress = "192.0.2.2:5060"
)

// Address is the [location] table that all of the lab's nodes start from.
const Address = `
[location]
country = "US"
state = "CO"
city = "Boulder"
street = "Pine Street"
number = "1619"
postal_code = "80302"
latitude = 40.0213
longitude = -105.2749
`

// Routing is the part of a PONA's configuration that routes calls to the PSAP. It ends inside the routing table.
const Routing = `
[sip]
listen = "` + PONAAddress + `"

[routing]
default = ["sip:psap@` + PSAPAddress + `;transport=tcp"]
`

// Outside adds the PSAP's host, and an IP link to it from a PONA's host.
func (s *Site) Outside(pona *Host) *Host {
	outside := s.Host("psap")
	near, far := s.Cable(pona, "wan0", outside, "eth0")
	near.AddAddress("192.0.2.1/24")
	far.AddAddress("192.0.2.2/24")
	return outside
}

// Campus is the smallest site that has every kind of node: a terminal, an access point whose relay uses tc, a switch whose relay
// uses XDP, and a PONA.
type Campus struct {
	Terminal, Outside *Host
	AP, Switch, PONA  *Daemon
	// These are the ports at which a tap can capture each link, from the terminal upwards.
	Air, APUplink, PONAPort Port
}

// Campus builds a [Campus], and waits until it takes calls. It starts no PSAP.
func (s *Site) Campus() *Campus {
	ap, core, pona := s.Host("ap"), s.Host("switch"), s.Host("pona")
	c := &Campus{Terminal: s.Host("terminal"), Outside: s.Outside(pona)}
	c.Air, _ = s.Cable(c.Terminal, "wlan0", ap, "wlan0")
	c.APUplink, _ = s.Cable(ap, "eth0", core, "eth3")
	c.PONAPort, _ = s.Cable(pona, "eth1", core, "eth0")
	c.APUplink.AcceptXDP()
	c.PONAPort.AcceptXDP()
	Must(ap.Bridge("br0", "wlan0", "eth0"))
	Must(core.Bridge("br0", "eth0", "eth3"))

	c.PONA = pona.PONA(`ports = ["eth1"]` + Address + Routing)
	c.Switch = core.Relay(c.PONA, `ports = ["eth*"]
hook = "xdp"`+Address+`
[port.eth3.location]
floor = "3"`)
	c.AP = ap.Relay(c.PONA, `ports = ["wlan0", "eth0"]`+Address+`floor = "3"
room = "301"

[port.wlan0]
medium = "802.11" # a veth, standing in for a radio`)
	for _, d := range []*Daemon{c.PONA, c.Switch, c.AP} {
		d.AwaitReady()
	}
	// Until the switch's relay has attached, its bridge forwards the PONA's hellos, and the access point takes the PONA for its
	// neighbour.
	c.AP.Await("is below the switch", func(s node.Status) bool { return s.Ready && s.Uplink.Rank == 2 })
	return c
}

// Answer takes a PSAP's next call, rings, and answers it with [PSAPPitch].
func (s *Site) Answer(p *psap.PSAP) *psap.Call {
	call := Receive(s, "a call at the PSAP", p.Calls())
	Must(call.Ring())
	Must(call.Answer(PSAPPitch))
	return call
}

// AwaitAudio waits until the PSAP has received some more packets of a call's audio.
func (s *Site) AwaitAudio(call *psap.Call, packets int) {
	packets += call.Reception().Packets
	s.Await("the PSAP hears the caller", func() bool { return call.Reception().Packets >= packets })
}
