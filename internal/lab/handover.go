package lab

import (
	"fmt"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/terminal"
)

// handoverSilence is the longest silence that a handover may cause in a call.
const handoverSilence = 100 * time.Millisecond

func playHandover(s *Site, transcript *Transcript) {
	top := s.Host("pona")
	caller := s.Host("terminal")
	air := s.Switch("air")
	wall := s.Switch("wall")
	centre := s.Outside(top).PSAP(PSAPAddress)
	pona := top.PONA(`ports = ["eth*"]` + Address + Routing)
	wlan, wire := air.Plug(caller, "wlan0"), wall.Plug(caller, "eth0")
	rooms := map[string]string{"east": "301", "west": "302", "desk": "303"}
	for _, name := range []string{"east", "west", "desk"} {
		h := s.Host(name)
		below := air
		if name == "desk" {
			below = wall
		}
		below.Plug(h, "down")
		s.Cable(h, "up", top, "eth-"+name)
		if name != "east" { // The terminal cannot reach this relay yet.
			Must(below.OnLink(name, netlink.LinkSetNoMaster))
		}
		h.Relay(pona, fmt.Sprintf("ports = [\"up\", \"down\"]\n%s[port.down.location]\nfloor = \"3\"\nroom = %q\n", Address, rooms[name])).AwaitReady()
	}
	transcript.StepWithDetail("The terminal has Wi-Fi, with two access points in reach, and a cable.",
		"         ┌ wlan0 ┄┄ east or west ┐\nterminal ┤                       ├ pona ══ psap\n         └ eth0 ─────── desk ────┘")

	phone := caller.SOS("call", "112", "--auto-answer")
	call := s.Answer(centre)
	phone.Await(terminal.Answered)
	ExpectPlace(call, "3", rooms["east"])
	transcript.Step("A call is up, through east, from room %s.", rooms["east"])

	measure := func(what string, from, to Port, event func()) {
		up, down := s.Silences(from, to, pona, event)
		transcript.StepWithDetail(what, fmt.Sprintf("silence: %v up, %v down", up, down))
		transcript.expectFast(max(up, down) <= handoverSilence, "the silence was longer than %v", handoverSilence)
	}
	move := func(what string, from, to Port, node string, event func()) {
		measure(what+" The call moves to "+node+".", from, to, event)
		told := phone.Await(terminal.Status)
		Expect(told.Status == "moved" && told.Interface == to.Name && s.hostOf(told.Node) == node, "the terminal told %+v", told)
	}
	// carries waits until the terminal gets an offer on a link that has come up.
	carries := func(p Port) {
		offers := p.tap(func(f ether.Frame) bool { return f.Kind == chain.Link && f.Destination == p.Address })
		offers.First("an offer", func(ether.Frame) bool { return true })
	}
	move("The terminal roams, and gets no event that says so.", wlan, wlan, "west", func() {
		Must(air.OnLink("east", netlink.LinkSetNoMaster))
		Must(air.Join("br0", "west"))
	})
	s.AwaitRoom(call, rooms["west"])
	transcript.Step("The PSAP is told, in the same dialog, that the caller is now in room %s.", rooms["west"])
	Must(wall.Join("br0", "desk"))
	carries(wire)
	move("Wi-Fi loses its carrier.", wlan, wire, "desk", func() { Must(air.SetUp(caller.Name, false)) })
	Must(air.SetUp(caller.Name, true))
	carries(wlan)
	move("Wi-Fi is back, and the cable's interface is switched off.", wire, wlan, "west", func() { Must(caller.SetUp(wire.Name, false)) })
	Must(caller.SetUp(wire.Name, true))
	carries(wire)
	move("The access point's uplink fails, while the access point still answers.", wlan, wire, "desk", func() { Must(top.SetUp("eth-west", false)) })
	Must(air.OnLink("west", netlink.LinkSetNoMaster))
	Must(air.Join("br0", "east"))
	carries(wlan)
	move("The cable's adapter is pulled out.", wire, wlan, "east", func() { Must(caller.OnLink(wire.Name, netlink.LinkDel)) })
	renamed := Port{caller, wlan.Name, chain.MAC{2, 0, 0, 2, 0, 1}}
	measure("The terminal changes its MAC.", wlan, renamed, func() {
		Must(caller.OnLink(wlan.Name, func(l netlink.Link) error {
			return netlink.LinkSetHardwareAddr(l, renamed.Address[:])
		}))
	})

	Must(call.Hangup())
	phone.Await(terminal.Ended)
	s.ExpectCallback(phone, centre, call.Contact())
	Expect(pona.Count("calls_placed") == 1, "the call was made again")
	Expect(len(call.Faults()) == 0, "the PSAP refused %q", call.Faults())
	transcript.Step("It was one call throughout, and the callback finds the terminal.")
}

// AwaitRoom waits until the latest UPDATE or re-INVITE of a call names a room.
func (s *Site) AwaitRoom(call *psap.Call, room string) {
	s.Await("the PSAP is told of room "+room, func() bool {
		updates := call.Updates()
		if len(updates) == 0 {
			return false
		}
		place, err := updates[len(updates)-1].Address()
		return err == nil && place.Room == room
	})
}
