package lab

import (
	"fmt"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/terminal"
)

// takeoverSilence is the longest silence that a takeover by another PONA may cause in a call.
const takeoverSilence = 3 * time.Second

func playCluster(s *Site, transcript *Transcript) {
	t := s.PONAPair(true, ToPSAP)
	access := s.Host("ap")
	caller := s.Host("terminal")
	centre := t.Centre.PSAP(PSAPAddress)
	air, _ := s.Cable(caller, "wlan0", access, "down")
	first := t.Above(t.AP(access, "301", t.West, t.East))
	second := t.Other(first)
	transcript.StepWithDetail("Two PONAs share their bindings through three NATS servers.",
		"               ┌─ west ═╗\nterminal ── ap ┤  nats  ╠═ psap\n               └─ east ═╝")

	phone := caller.SOS("call", "112", "--auto-answer")
	call := s.Answer(centre)
	phone.Await(terminal.Answered)
	transcript.Step("A call is up, through %s.", first.Host.Name)

	t.AwaitSynced()
	up, down := s.TakeoverSilences(call, air, first.PowerOff)
	Expect(strings.Contains(call.Target(), second.SIP) && second.Count("calls_placed") == 0, "the dialog was not taken over")
	transcript.StepWithDetail(fmt.Sprintf("The machine of %s dies. The PSAP gets a re-INVITE from %s, and the call goes on.", first.Host.Name, second.Host.Name),
		fmt.Sprintf("Contact: %s\nsilence: %v up, %v down", call.Target(), up, down))
	transcript.expectFast(max(up, down) <= takeoverSilence, "the silence was longer than %v", takeoverSilence)

	first.PowerOn()
	first.AwaitIdle()
	s.AwaitAudio(call, 25)
	Expect(len(call.Requests("BYE")) == 0 && len(call.Faults()) == 0, "the PONA that came back disturbed the call")
	transcript.Step("The first PONA restarts with the call on its disk, learns that the other PONA owns the call, and drops its copy without a BYE.")

	Must(call.Hangup())
	phone.Await(terminal.Ended)
	s.ExpectCallback(phone, centre, call.Contact())
	Expect(second.Count("frames_tunnelled") > 0, "the callback did not cross between the PONAs")
	transcript.Step("The PSAP hangs up, and calls %s back. The terminal is behind %s now, and rings.", first.Host.Name, second.Host.Name)

	for _, server := range t.Servers.Nodes {
		server.Kill()
	}
	s.ExpectCallback(phone, centre, second.RewriteContact(call.Contact()))
	transcript.Step("All of NATS is killed. A callback to %s still rings.", second.Host.Name)
}

// TakeoverSilences measures the longest silence in each direction, across an event that makes another PONA take the call over.
func (s *Site) TakeoverSilences(call *psap.Call, terminal Port, event func()) (up, down time.Duration) {
	const framesAfter = 15
	heard := terminal.tap(func(f ether.Frame) bool { return IsSpeech(f) && f.Destination == terminal.Address })
	awaitBothWays := func() {
		had := len(heard.captured())
		s.AwaitAudio(call, framesAfter)
		s.Await("the caller hears the PSAP", func() bool { return len(heard.captured()) >= had+framesAfter })
	}
	awaitBothWays()
	target := call.Target()
	event()
	s.Await("the PSAP is given another Contact", func() bool { return call.Target() != target })
	awaitBothWays()
	return call.Reception().Silence.Round(time.Millisecond), longestSilence(heard.captured())
}
