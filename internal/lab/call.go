package lab

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/terminal"
)

func playCall(s *Site, transcript *Transcript) {
	c := s.Campus()
	centre := c.Outside.PSAP(PSAPAddress)
	transcript.StepWithDetail("The site is up, and the relays have discovered their uplinks to the PONA.", c.diagram())
	Expect(c.Air.addresses() == 0, "the terminal has an IP address")

	taps := []*Tap{c.Air.Tap(), c.APUplink.Tap(), c.PONAPort.Tap(), c.PONA.Host.ponaUplink().Tap()}
	transcript.Step("The terminal %s has no IP address, and does not know its location. It dials 112.", c.Air.Address)
	phone := c.Terminal.SOS("call", "112", "--duration", "1s", "--auto-answer", "--language", "en")
	call := s.Answer(centre)
	transcript.StepWithDetail("Its first frame carries the whole call set-up. The kernel of each node on the path adds a hop:", s.describeSetUp(taps))
	Expect(c.Switch.Status().Counters["pushed_xdp"] > 0, "the switch forwarded nothing from XDP")
	transcript.StepWithDetail("The PSAP gets this INVITE:", call.Invite())

	ExpectPlace(call, "3", "301")
	transcript.Step("The call-taker reads: %s.", must(call.Address()))
	phone.Await(terminal.Answered)
	transcript.Step("The PSAP answers. The caller sends a %d Hz tone, and the call-taker a %d Hz tone.", CallerPitch, PSAPPitch)
	Receive(s, "the caller's hang-up", call.Ended())
	transcript.Step("The caller hangs up. The PSAP has heard %v of the caller's tone.", ExpectVoice("the PSAP", call.Heard(), CallerPitch))

	phone.Await(terminal.Ended)
	callback := must(centre.CallBack(call.Contact(), PSAPPitch))
	phone.Await(terminal.Callback)
	transcript.Step("The PSAP calls %s back. The callback follows the chain of hops in reverse, and the terminal rings.", call.Contact())
	status := Receive(s, "an answer to the callback", callback.Outcome())
	Expect(status == 200, "the callback was answered with %d", status)
	// The terminal hangs up by itself after a second, which comes first on a machine that stalls.
	s.Await("the PSAP hears the caller", func() bool { return callback.Reception().Packets >= 25 || callback.Over() })
	Must(callback.Hangup())
	phone.Await(terminal.Ended)
	transcript.Step("The terminal answers. The PSAP hears %v of it, and hangs up.", ExpectVoice("the PSAP", callback.Heard(), CallerPitch))
	phone.Stop()
	transcript.Step("In both calls together, the caller has heard %v of the call-taker's tone.",
		ExpectVoice("the caller", phone.Heard(), PSAPPitch).Round(time.Millisecond))
}

func (c *Campus) diagram() string {
	hook := func(d *Daemon) string { return string(d.Status().Ports[0].Hook) }
	return fmt.Sprintf("terminal ──802.11── ap (%s) ──802.3── switch (%s) ──802.3── pona ══SIP══ psap", hook(c.AP), hook(c.Switch))
}

// addresses returns how many IP addresses the port has.
func (p Port) addresses() (count int) {
	Must(p.Host.Do(func() error {
		i, err := net.InterfaceByName(p.Name)
		if err != nil {
			return err
		}
		addresses, err := i.Addrs()
		count = len(addresses)
		return err
	}))
	return count
}

// ponaUplink returns the TAP device from which a PONA's daemon reads frames.
func (h *Host) ponaUplink() Port {
	var all []net.Interface
	Must(h.Do(func() (err error) {
		all, err = net.Interfaces()
		return err
	}))
	at := slices.IndexFunc(all, func(i net.Interface) bool { return strings.HasPrefix(i.Name, "emsvc") })
	Expect(at >= 0, "%s has no TAP device", h.Name)
	return Port{Host: h, Name: all[at].Name}
}

// describeSetUp describes a terminal's first up frame as each tap captured it. It checks that the frame gains one hop between taps.
func (s *Site) describeSetUp(taps []*Tap) (text string) {
	id := taps[0].First("the set-up", func(f ether.Frame) bool { return f.Kind == chain.Up }).Connection
	for hops, tap := range taps {
		f := tap.First("the set-up", func(f ether.Frame) bool { return f.Kind == chain.Up && f.Connection == id })
		Expect(f.Chain.Len() == hops, "the set-up had %d hops at %s, not %d", f.Chain.Len(), tap.port.Host.Name, hops)
		from, names := "terminal", []string{}
		for i := range hops {
			names = append(names, s.hostOf(f.Chain.Hop(i).Node))
		}
		detail := ""
		if hops > 0 {
			hop := f.Chain.Hop(0)
			from = names[0]
			detail = fmt.Sprintf("+ node %s, %s, tag %x", hop.Node, hop.Medium, hop.Tag)
		}
		text += fmt.Sprintf("after %-9s %-19s %s\n", from, "["+strings.Join(names, ", ")+"]", detail)
	}
	return text
}

func (s *Site) hostOf(node chain.MAC) string {
	at := slices.IndexFunc(s.hosts, func(h *Host) bool { return h.Node == node })
	Expect(at >= 0, "a hop names the unknown node %s", node)
	return s.hosts[at].Name
}

// ExpectPlace checks the floor and room that the PSAP was given.
func ExpectPlace(call *psap.Call, floor, room string) {
	place := must(call.Address())
	Expect(place.Floor == floor && place.Room == room, "the PSAP was told %s, and not floor %q, room %q", place, floor, room)
}
