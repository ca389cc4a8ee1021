package lab

import (
	"fmt"
	"strings"

	"github.com/emsvc/emsvc/internal/voip/rtt"
	"github.com/emsvc/emsvc/terminal"
)

func playText(s *Site, transcript *Transcript) {
	c := s.Campus()
	centre := c.Outside.PSAP(PSAPAddress)
	phone := c.Terminal.SOS("call", "112", "--language", "de")
	const first, rest = "Cannot speak. ", "Fiw\bre in the kitchen\n"
	call := Receive(s, "the call", centre.Calls())
	phone.Type(first)
	transcript.Step("A caller who cannot speak dials 112, and types %q while it still rings.", first)
	Must(call.TakeText())
	Must(call.Answer(PSAPPitch))
	Expect(phone.Await(terminal.Answered).RealTimeText, "the call has no real-time text")
	ExpectPlace(call, "3", "301")

	typed := func() string { return strings.Join(call.Typed(), "") }
	sent := first
	for _, keys := range strings.SplitAfter(rest, " ") {
		s.Await("the PSAP has the text", func() bool { return typed() == sent })
		phone.Type(keys)
		sent += keys
	}
	s.Await("the PSAP has the text", func() bool { return typed() == sent })
	transcript.StepWithDetail("The PSAP answers. It gets the text as it is typed, without waiting for Enter:",
		fmt.Sprintf("%q\nand reads: %s", call.Typed(), rtt.Erase(typed())))
	Must(call.Type("Hilfe ist unterwegs.\n"))
	transcript.Step("The call-taker types back, and the terminal shows %q.", phone.Await(terminal.Text).Text)
	s.Await("the PSAP hears the caller", func() bool { return call.Reception().Packets >= 10 })
	transcript.Step("All the while the PSAP has heard the room: %v of it.", ExpectVoice("the PSAP", call.Heard(), CallerPitch))

	Must(call.Hangup())
	phone.Await(terminal.Ended)
	status := Receive(s, "the message's outcome", must(centre.Message(call.Contact(), "Is the door unlocked?")))
	Expect(status == 200, "the message was answered with %d", status)
	transcript.Step("After the call the PSAP sends a message, which goes down the chain: %q", phone.Await(terminal.Text).Text)
	phone.Stop()

	phone = c.Terminal.SOS("call", "112")
	s.Answer(centre)
	Expect(!phone.Await(terminal.Answered).RealTimeText, "the call has real-time text")
	phone.Type("Yes, it is opem\bn\n")
	message := Receive(s, "a message", centre.Messages())
	Expect(strings.HasSuffix(message.Invite(), "\r\n\r\nYes, it is open"), "the PSAP got %q", message.Invite())
	transcript.Step("A PSAP without real-time text gets each line as a SIP MESSAGE instead: %q", "Yes, it is open")
}

func playTestCall(s *Site, transcript *Transcript) {
	c := s.Campus()
	centre := c.Outside.PSAP(PSAPAddress)
	for _, dialled := range []string{"test", "933"} {
		phone := c.Terminal.SOS("call", dialled)
		e := phone.Await(terminal.Calling)
		Expect(e.Test && strings.Contains(e.Location, "room 301") && strings.Contains(e.PSAP, PSAPAddress), "the terminal was told %+v", e)
		transcript.StepWithDetail(fmt.Sprintf("The terminal dials %s, and calls %s. A real call would get:", dialled, e.Service), "location: "+e.Location+"\nPSAP:     "+e.PSAP)
		c.Air.AwaitSpeech(25)
		phone.Stop()
		transcript.Step("The PONA answers by itself, and the caller hears %v of its own voice.", ExpectVoice("the caller", phone.Heard(), CallerPitch))
	}

	c.PONA.Reload("ports = [\"eth1\"]\n[limits]\ncalls = 1" + Address + Routing)
	test := c.Terminal.SOS("call", "test")
	test.Await(terminal.Answered)
	transcript.Step("Now the PONA has only one call slot, and a test has taken it.")
	c.Terminal.SOS("call", "112")
	call := s.Answer(centre)
	Expect(strings.HasPrefix(call.Invite(), "INVITE urn:service:sos ") && c.PONA.Count("calls_placed") == 1, "a test has reached the PSAP")
	reason := test.Await(terminal.Ended).Reason
	Expect(reason == terminal.Displaced, "the test ended as %q", reason)
	transcript.Step("A real call displaces it at once. That is the first call that the PSAP has seen.")
}
