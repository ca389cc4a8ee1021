package lab

import (
	"fmt"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/terminal"
)

// restartSilence is the longest silence that a PONA's restart may cause in a call.
const restartSilence = 2 * time.Second

func playCallback(s *Site, transcript *Transcript) {
	const number = "+13035550100"
	top, caller := s.Host("pona"), s.Host("terminal")
	centre := s.Outside(top).PSAP(PSAPAddress)
	pona := top.PONA(fmt.Sprintf("ports = [\"eth*\"]%s%s[callback]\nnumbers = [%q]\ntrunks = [\"192.0.2.2/32\"]", Address, Routing, number))
	ports := map[string]Port{}
	for _, name := range []string{"east", "west"} {
		h := s.Host(name)
		s.Cable(h, "up", top, "eth-"+name)
		ports[name], _ = s.Cable(caller, name, h, "down")
		h.Relay(pona, `ports = ["up", "down"]`+Address).AwaitReady()
	}
	transcript.StepWithDetail("The site has two relays, and one callback number.", "terminal ── east ─┬ pona ══ psap\n            west ─┘")

	phone := caller.SOS("call", "112", "--interface", "east")
	call := s.Answer(centre)
	phone.Await(terminal.Answered)
	Expect(strings.Contains(call.Header("From"), number), "the call is from %s", call.Header("From"))
	transcript.StepWithDetail("A call is up, through east. The PSAP has two addresses to call back:", call.Contact()+"\n"+number)

	up, down := s.Silences(ports["east"], ports["east"], pona, func() {
		pona.Kill()
		pona.Start()
	})
	s.AwaitAudio(call, 10)
	const broken = "the call did not go on: %v of silence"
	Expect(len(centre.Calls()) == 0, broken, max(up, down))
	transcript.expectFast(max(up, down) <= restartSilence, broken, max(up, down))
	pona.ExpectCount("calls_picked_up", 1)
	transcript.StepWithDetail("The PONA is killed and started again. The same call goes on.", fmt.Sprintf("silence: %v up, %v down", up, down))

	phone.Kill()
	Must(call.Hangup())
	Must(caller.OnLink("east", netlink.LinkDel))
	west := Port{caller, "west", chain.MAC{2, 0, 0, 2, 0, 1}}
	Must(caller.OnLink(west.Name, func(l netlink.Link) error { return netlink.LinkSetHardwareAddr(l, west.Address[:]) }))
	transcript.Step("The terminal's battery dies, and the PSAP hangs up. The caller walks to west.")

	pages := west.tap(IsPage)
	callback := must(centre.CallBack("sip:"+number+"@"+PONAAddress, PSAPPitch))
	page := pages.First("a page", IsPage)
	transcript.Step("The PSAP dials %s. The saved chain no longer reaches the terminal, so the PONA pages the site: %d bytes that do not identify the caller.", number, len(page.Payload))
	Receive(s, "ringing", callback.Rings())
	transcript.Step("Nobody answers the pages. The PSAP hears ringing.")

	phone = caller.SOS("listen", "--auto-answer")
	phone.Await(terminal.Callback)
	status := Receive(s, "an answer to the callback", callback.Outcome())
	Expect(status == 200, "the callback was answered with %d", status)
	s.AwaitAudio(callback, 25)
	Must(callback.Hangup())
	phone.Await(terminal.Ended)
	transcript.Step("The terminal starts again, with the new MAC %s, and rings. The PSAP hears %v of it.", west.Address, ExpectVoice("the PSAP", callback.Heard(), CallerPitch))

	outcome := must(centre.Message(call.Contact(), "Help is on its way."))
	text := phone.Await(terminal.Text).Text
	Expect(Receive(s, "the text's outcome", outcome) == 200, "the text was refused")
	transcript.Step("A text to the Contact arrives too: %q", text)
}

// IsPage reports whether a frame is a page.
func IsPage(f ether.Frame) bool {
	message, _ := link.Decode(f.Payload) // A payload that does not decode is no page.
	_, is := message.(link.Page)
	return is && f.Kind == chain.Link
}
