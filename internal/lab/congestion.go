package lab

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/terminal"
)

func playCongestion(s *Site, transcript *Transcript) {
	const (
		rate, bulkSize = 10_000_000, 1500
		allowed        = 5 * time.Millisecond
		frames         = 100
	)
	top, access, caller, busy := s.Host("pona"), s.Host("ap"), s.Host("terminal"), s.Host("backup")
	centre := s.Outside(top).PSAP(PSAPAddress)
	air, _ := s.Cable(caller, "wlan0", access, "wlan0")
	source, _ := s.Cable(busy, "eth0", access, "eth1")
	uplink, sink := s.Cable(access, "eth0", top, "eth1")
	Must(access.Bridge("br0", "eth0", "eth1"))
	uplink.Shape(rate)
	pona := top.PONA(`ports = ["eth1"]` + Address + Routing)
	const ports = "ports = [\"wlan0\", \"br0\"]\n"
	ap := access.Relay(pona, ports)
	ap.AwaitReady()

	phone := caller.SOS("call", "112")
	s.Answer(centre)
	phone.Await(terminal.Answered)
	meter := s.Meter(air, pona)
	idle, _ := meter.During(frames/2, func() {})
	transcript.StepWithDetail("A call crosses an uplink that is shaped to 10 Mbit/s, and otherwise idle.", idle.String())
	undisturbed := func(p SpeechStats) bool { return p.Lost == 0 && p.Delay-idle.Delay <= allowed }
	// The queue takes a while to fill, and longer on a busy machine.
	awaitDisturbed := func(what string) (p SpeechStats) {
		s.Await(what, func() bool {
			p, _ = meter.During(frames/2, func() {})
			return !undisturbed(p)
		})
		return p
	}

	bulk := slices.Concat(sink.Address[:], source.Address[:], []byte{0x88, 0xB6}, make([]byte, bulkSize-14))
	source.Load(2*rate/8/bulkSize, func() []byte { return bulk })
	p := awaitDisturbed("the link is congested")
	transcript.StepWithDetail("A backup offers it 20 Mbit/s. The shaper's queue is first in, first out.", p.String())

	transcript.StepWithDetail("The relay does not change that queue, but its alarm says what to do:", ap.AwaitAlarm("ignores priority"))

	uplink.Prioritise()
	p, _ = meter.During(frames, func() {})
	transcript.StepWithDetail("The operator runs that command. The load is the same, and the call's frames are sent first.", p.String())
	const disturbed = "the call lost frames, or more than %v"
	Expect(p.Lost == 0, disturbed, allowed)
	transcript.expectFast(undisturbed(p), disturbed, allowed)

	ap.Reload(KeyFile + ports + "priority = 0")
	p = awaitDisturbed("priority makes a difference")
	transcript.StepWithDetail("For comparison: the same queue and load, with priority = 0 in the relay's configuration.", p.String())

}
