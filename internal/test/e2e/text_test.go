package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/terminal"
)

// direct builds a site whose terminal is connected straight to the PONA.
func direct(s *lab.Site) (top, *lab.Host) {
	pona := newTop(s)
	caller := s.Host("terminal")
	s.Cable(caller, "eth0", pona.Host, "eth1")
	return pona, caller
}

func TestAMessageOutsideACallIsLocatedAndAnswered(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona, caller := direct(s)
		const text = "Hiding <upstairs> & can't talk\r\nX-Evil: 1\r\n--"
		phone := caller.SOS("message", "police", text, "--auto-answer")
		message := lab.Receive(s, "the message", pona.psap.Messages())
		expectText("the message", message.Invite(), "MESSAGE urn:service:sos.police SIP/2.0", "Geolocation: <cid:")
		body, err := message.Part("text/plain")
		lab.Must(err)
		lab.Expect(string(body) == text && message.Header("X-Evil") == "", "the text came as %q", body)
		lab.ExpectPlace(message, "", "")
		lab.Expect(phone.Await(terminal.Ended).Reason == terminal.Delivered, "it was not delivered")

		from := strings.Split(strings.TrimPrefix(message.Header("From"), "<"), ">")[0]
		reply := func(to, text string, want int) {
			outcome, err := pona.psap.Message(to, text)
			lab.Must(err)
			got := lab.Receive(s, "the reply's outcome", outcome)
			lab.Expect(got == want, "the reply got %d, not %d", got, want)
		}
		long := strings.Repeat("警察が向かっています。", 200)
		reply(from, long, 200)
		lab.Expect(phone.Await(terminal.Text).Text == long, "the reply has changed")
		reply(from, long+long, 413)
		reply("sip:nobody@"+lab.PONAAddress, "hello", 404)
		s.ExpectCallback(phone, pona.psap, from)
		phone.Stop()
		pona.Reload(shortPaging)
		reply(from, "still there?", 480)
	})
}

func TestASensorMakesADataOnlyCall(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona, caller := direct(s)
		caller.SOS("report", "fire", "Smoke </event> detected\x01", "--category", "fire", "--severity", "severe", "--callback-wait", "0s").Succeed()
		message := lab.Receive(s, "the message", pona.psap.Messages())
		expectText("the message", message.Invite(), "MESSAGE urn:service:sos.fire ", ";purpose=EmergencyCallData.cap", "Geolocation-Routing: yes")
		alert, err := message.Part("application/EmergencyCallData.cap+xml")
		lab.Must(err)
		expectText("the alert", string(alert), "Smoke &lt;/event&gt; detected", "<category>Fire<", "<severity>Severe<", "<incidents>", "<status>Actual<")
		run(t, caller, "xmllint --nonet --noout "+caller.Write("alert.xml", string(alert)))
		expectValid(t, "cap-1.2", string(alert))
	})
}

func TestTypedTextIsSentBeforeTheHangUp(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona, caller := direct(s)
		phone := caller.SOS("call", "112", "--duration", "300ms", "--callback-wait", "0s")
		phone.Type("no time for Enter")
		call := s.Answer(pona.psap)
		lab.Receive(s, "the hang-up", call.Ended())
		lab.Expect(len(pona.psap.Messages()) == 1, "the PSAP has %d messages", len(pona.psap.Messages()))
		expectText("the message", (<-pona.psap.Messages()).Invite(), "\r\n\r\nno time for Enter")
	})
}

func TestATestGoesOnlyToARouteForTestsAndSaysSo(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona, caller := direct(s)
		for profile, want := range map[string]string{"": "INVITE urn:service:test.sos.fire ", `number = "911"`: "INVITE sip:933@192.0.2.2"} {
			pona.Reload(fmt.Sprintf("ports = [\"eth1\"]%s%stest = [\"carrier\"]\n[route.carrier]\nuri = \"sip:%s\"\n%s", lab.Address, lab.Routing, lab.PSAPAddress, profile))
			phone := caller.SOS("call", "test fire")
			call := s.Answer(pona.psap)
			expectText("the INVITE", call.Invite(), want)
			lab.Expect(call.Header("Priority") == "" && strings.Contains(call.Invite(), "a=loopback-source") == (profile == ""), "it passes for a real call")
			phone.Await(terminal.Answered)
			hangUp(phone, call)
			phone.Succeed()
			expectOutcome(s, callBack(pona.psap, call.Contact()), 404)
		}

		// When that route fails, the test fails.
		pona.Reload(`ports = ["eth1"]` + lab.Address + lab.Routing + `test = ["sip:192.0.2.2:9;transport=tcp"]`)
		phone := caller.SOS("call", "933")
		lab.Expect(phone.Await(terminal.Ended).Reason == terminal.Unreachable && phone.Wait() == 1, "the test did not fail")
		lab.Expect(len(pona.psap.Calls()) == 0 && pona.Count("calls_placed") == 0, "a test became a real call")
	})
}
