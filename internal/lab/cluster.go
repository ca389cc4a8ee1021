package lab

import (
	"fmt"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/terminal"
)

const takeoverSilence = 3 * time.Second

func playCluster(s *Site, story *Story) {
	t, access, caller := s.Twins(true, ToPSAP), s.Host("ap"), s.Host("terminal")
	centre := t.Centre.PSAP(PSAPAddress)
	air, _ := s.Cable(caller, "wlan0", access, "down")
	first := t.Above(t.AP(access, "301", t.West, t.East))
	second := t.Other(first)
	story.Show("Two PONAs share their bindings through three NATS servers.",
		"               ┌─ west ═╗\nterminal ── ap ┤  nats  ╠═ psap\n               └─ east ═╝")

	phone := caller.SOS("call", "112", "--auto-answer")
	call := s.Answer(centre)
	phone.Await(terminal.Answered)
	story.Tell("A call is up, by way of %s.", first.Host.Name)

	up, down := s.Outage(call, air, first.Die)
	Expect(strings.Contains(call.Target(), second.SIP) && second.Count("calls_placed") == 0, "the dialog was not taken over")
	story.Show(fmt.Sprintf("The machine of %s dies. The PSAP gets a re-INVITE from %s, and the call goes on.", first.Host.Name, second.Host.Name),
		fmt.Sprintf("Contact: %s\nsilence: %v up, %v down", call.Target(), up, down))
	Expect(max(up, down) <= takeoverSilence, "the silence was longer than %v", takeoverSilence)

	first.Revive()
	first.AwaitIdle()
	s.AwaitAudio(call, 25)
	Expect(len(call.Requests("BYE")) == 0 && len(call.Faults()) == 0, "the PONA that came back disturbed the call")
	story.Tell("It comes back with the call on its disk, learns who has it now, and lets go without a BYE.")

	Must(call.Hangup())
	phone.Await(terminal.Ended)
	s.ExpectCallback(phone, centre, call.Contact())
	Expect(second.Count("frames_tunnelled") > 0, "the callback did not cross between the PONAs")
	story.Tell("The PSAP hangs up, and calls %s back. The terminal is behind %s now, and rings.", first.Host.Name, second.Host.Name)

	for _, server := range t.Servers.Nodes {
		server.Kill()
	}
	s.ExpectCallback(phone, centre, second.Instead(call.Contact()))
	story.Tell("All of NATS is killed. A callback to %s still rings.", second.Host.Name)
}

// Outage measures the longest silence each way, across an event after which another PONA has the call.
func (s *Site) Outage(call *psap.Call, terminal Port, event func()) (up, down time.Duration) {
	const framesAfter = 15
	heard := terminal.tap(func(f ether.Frame) bool { return IsSpeech(f) && f.Destination == terminal.Address })
	awaitBothWays := func() {
		had := len(heard.sightings())
		s.AwaitAudio(call, framesAfter)
		s.Await("the caller hears the PSAP", func() bool { return len(heard.sightings()) >= had+framesAfter })
	}
	awaitBothWays()
	target := call.Target()
	event()
	s.Await("the PSAP is given another Contact", func() bool { return call.Target() != target })
	awaitBothWays()
	return call.Reception().Silence.Round(time.Millisecond), overdue(heard.sightings())
}
