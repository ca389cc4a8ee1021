package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/terminal"
)

func TestFifteenRelaysFindTheirUplinks(t *testing.T) {
	for _, hook := range []string{"tc", "xdp"} {
		t.Run(hook, func(t *testing.T) {
			play(t, func(s *lab.Site) {
				pona := newTop(s)
				above, port := pona.Host, "eth1"
				var relay *lab.Daemon
				for depth := range 15 {
					h := s.Host(fmt.Sprint("relay", depth))
					s.Cable(h, "up", above, port)
					relay = h.Relay(pona.Daemon, room(fmt.Sprint(100+depth), fmt.Sprintf("hook = %q", hook)))
					above = h
					port = "down"
				}
				caller := plugTerminal(s, above)
				relay.Await("has told the PONA of its port", func(s node.Status) bool { return s.Verified && len(s.Ports) == 2 })
				call := roundTrip(s, caller, pona.psap)
				expectChain(call, strings.Repeat("V", 16))
				lab.ExpectPlace(call, "1", "114")
			})
		})
	}
}

func TestEachBranchOfATreeGivesItsOwnRoom(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		trunk := s.Host("trunk")
		s.Cable(trunk, "up", pona.Host, "eth1")
		trunk.Relay(pona.Daemon, `ports = ["*"]`)
		for _, number := range []string{"201", "502"} {
			leaf := s.Host("leaf" + number)
			s.Cable(leaf, "up", trunk, "to"+number)
			caller := plugTerminal(s, leaf)
			leaf.Relay(pona.Daemon, room(number, "")).AwaitReady()
			call := roundTrip(s, caller, pona.psap)
			expectChain(call, "VVV")
			lab.ExpectPlace(call, number[:1], number)
		}
	})
}

func TestFixedUplink(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		h := s.Host("relay")
		s.Cable(h, "up1", pona.Host, "eth1")
		_, chosen := s.Cable(h, "up2", pona.Host, "eth2")
		caller := plugTerminal(s, h)
		status := h.Relay(pona.Daemon, room("301", "")+fmt.Sprintf("[uplink]\nport = \"up2\"\nnext_hop = %q", chosen.Address)).AwaitReady()
		lab.Expect(status.Uplink.Fixed, "the uplink is %+v", status.Uplink)
		expectText("the INVITE", roundTrip(s, caller, pona.psap).Invite(), `port="eth2" medium="802.3" verified="true"`)
	})
}

func TestRelayWithoutKeysCarriesCallsUnverified(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		h := s.Host("relay")
		s.Cable(h, "up", pona.Host, "eth1")
		caller := plugTerminal(s, h)
		relay := h.Relay(nil, room("301", ""))
		expectText("the status", relay.Command("status", "--wait", "30s").Succeed(), "NOT ENROLLED")
		call := roundTrip(s, caller, pona.psap)
		expectChain(call, "-V")
		expectText("the INVITE", call.Invite(), "UNVERIFIED")
		expectText("the PONA's status", pona.Command("status").Succeed(), "not verified")
	})
}

func TestCallIsSetUpThroughThirtyPercentLoss(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		caller := s.Host("terminal")
		s.LossyCable(caller, "eth0", pona.Host, "eth1", 0.3, 1)
		for range 5 {
			phone, call := connect(s, caller, pona.psap)
			hangUp(phone, call)
			s.ExpectCallback(phone, pona.psap, call.Contact())
			phone.Stop()
		}
		placed := pona.Status().Counters["calls_placed"]
		lab.Expect(placed == 5, "5 calls became %d", placed)
	})
}

func TestThePSAPLearnsWhatTheTerminalKnows(t *testing.T) {
	play(t, func(s *lab.Site) {
		host, caller := s.Host("pona"), s.Host("terminal")
		centre := s.Outside(host).PSAP(lab.PSAPAddress)
		port, _ := s.Cable(caller, "eth0", host, "eth1")
		host.PONA("ports = [\"eth1\"]\n[location]\ncountry = \"JP\"\ncity = \"港区 <&>\"" + lab.Routing).AwaitReady()
		for dialled, service := range map[string]string{"119": "sos.fire", "911": "sos", "police": "sos.police", "0112": "sos"} {
			phone := caller.SOS("call", dialled, "--number", "+81 3 5550 0100", "--language", "ja", "--language", "X: y",
				"--latitude", "35.65", "--longitude", "139.75", "--callback-wait", "0s")
			call := s.Answer(centre)
			expectText("the INVITE", call.Invite(), "INVITE urn:service:"+service+" SIP/2.0", "<sip:+81355500100@", "Accept-Language: ja\r\n",
				"港区 &lt;&amp;&gt;", "35.65", strings.ToUpper(strings.ReplaceAll(port.Address.String(), ":", "-")))
			lab.Expect(call.Header("X") == "", "a language made a header")
			phone.Await(terminal.Answered)
			hangUp(phone, call)
			phone.Succeed()
		}
	})
}

func TestHangingUpBeforeTheAnswerCancels(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		caller := s.Host("terminal")
		s.Cable(caller, "eth0", pona.Host, "eth1")
		phone := caller.SOS("call", "112")
		call := lab.Receive(s, "the call", pona.psap.Calls())
		lab.Must(call.Ring())
		phone.Await(terminal.Ringing)
		phone.Interrupt()
		lab.Receive(s, "the CANCEL", call.Ended())
		lab.Expect(phone.Wait() == 1, "an unanswered call must exit with 1")
	})
}

func TestBadFramesAreCountedAndHarmNothing(t *testing.T) {
	play(t, func(s *lab.Site) {
		c := s.Campus()
		tap := c.Air.Tap()
		good, err := ether.Frame{
			Destination: c.AP.Status().Ports[1].Address, Source: c.Air.Address, Frame: chain.Frame{Kind: chain.Up, Payload: make([]byte, 100)},
		}.Append(nil, chain.Ethertype)
		lab.Must(err)
		with := func(at int, value byte) []byte { return append(append(good[:at:at], value), good[at+1:]...) }
		for counter, frame := range map[string][]byte{
			"drop_truncated": good[:70], "drop_version": with(15, 9), "drop_kind": with(16, 9), "drop_oversized": with(17, 17), "drop_destination": with(5, 0xEE),
		} {
			tap.SendRaw(frame)
			c.AP.Await("counts "+counter, func(s node.Status) bool { return s.Counters[counter] == 1 })
		}
		tap.SendRaw(good)
		c.PONA.Await("refuses the payload", func(s node.Status) bool { return s.Counters["refused_malformed"] == 1 })
		roundTrip(s, c.Terminal, c.Outside.PSAP(lab.PSAPAddress))
	})
}

func TestLinkFramesAreNeverBridged(t *testing.T) {
	play(t, func(s *lab.Site) {
		c := s.Campus()
		tap := c.Air.Tap()
		roundTrip(s, c.Terminal, c.Outside.PSAP(lab.PSAPAddress))
		frames := tap.Frames()
		isLink := func(f ether.Frame) bool { return f.Kind == chain.Link }
		lab.Expect(slices.ContainsFunc(frames, isLink), "the capture has no link frame, so it shows nothing")
		radio := c.AP.Status().Ports[1].Address
		for _, f := range frames {
			lab.Expect(f.Source == c.Air.Address || f.Source == radio, "the terminal heard %s", f.Source)
		}
	})
}
