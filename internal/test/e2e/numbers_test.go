package e2e

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/terminal"
)

func numbered(trunks string) string {
	return `ports = ["eth*"]` + lab.Address + lab.Routing + "[callback]\nnumbers = [\"+1 303 555-0100\", \"+13035550101\"]\ntrunks = [" + trunks + "]\n"
}

func TestCallbackNumbers(t *testing.T) {
	t.Parallel()
	const first, second, annex = "+13035550100", "+13035550101", "+13035550177"
	play(t, func(s *lab.Site) {
		host := s.Host("pona")
		outside := s.Outside(host)
		centre := outside.PSAP(lab.PSAPAddress)
		pona := host.PONA(numbered(""))
		var hosts [4]*lab.Host
		for i := range hosts {
			hosts[i] = s.Host(fmt.Sprint("terminal", i))
			s.Cable(hosts[i], "eth0", host, fmt.Sprint("eth", i))
		}
		pona.AwaitReady()
		pona.Command("locations", "import", host.Write("places.csv", fmt.Sprintf("node,port,room,numbers\n%s,eth3,annex,%s\n", host.Node, annex))).Succeed()
		var phones [len(hosts)]*lab.Phone
		calls := func(i int, want string) (invite string) {
			phone, call := connect(s, hosts[i], centre)
			hangUp(phone, call)
			expectText("From", call.Header("From"), "sip:"+want+"@")
			lab.Expect(regexp.MustCompile(`P-Asserted-Identity:.*<tel:\`+want+">").MatchString(call.Invite()), "%s is not asserted", want)
			phones[i] = phone
			return call.Invite()
		}
		at := func(number string) string { return "sip:" + number + "@" + lab.PONAAddress }
		calls(0, first)
		calls(1, second)
		calls(3, annex)
		phones[1].Stop()
		calls(1, second)
		lab.Expect(pona.Count("callback_numbers_exhausted") == 0, "the same caller needed another number")

		expectOutcome(s, callBack(centre, at(first)), 404)
		pona.AwaitAlarm("not among callback.trunks")
		pona.Reload(numbered(`"192.0.2.2"`))
		s.ExpectCallback(phones[0], centre, at(first))
		s.ExpectCallback(phones[1], centre, at("3035550101"))
		expectOutcome(s, callBack(centre, at("+13035550199")), 404)

		expectText("the INVITE", calls(2, first), "An earlier caller had the same callback number")
		pona.AwaitAlarm("have run out")
		restart(pona, os.Kill)
		s.ExpectCallback(phones[2], centre, at(first))
		s.ExpectCallback(phones[3], centre, at(annex))

		// A trunk with which the PONA has registered names the number only in To.
		sippSite := &sippSite{Site: s, t: t, outside: outside}
		text := requests("MESSAGE", at("campus"), "<sip:psap@192.0.2.2>;tag=psap", "<"+at(second)+">", 1, plainText("hello"))
		sippSite.sipp(5072, "udp", steps(text, mayGet(100), getsStatus(200)), lab.PONAAddress).finish()
		expectText("the text", phones[1].Await(terminal.Text).Text, "hello")
	})
}

func TestACarrierIsGivenTheCallbackNumberAndMayDialIt(t *testing.T) {
	withPeers(t, func(p *peering) {
		centre := p.outside.PSAP(lab.PSAPAddress)
		p.startPONA(viaTrunk("sip:192.0.2.2;transport=tcp", `number = "911"`, `identity = "+13035550000"`, "[callback]", `numbers = ["+13035550100"]`))
		phone, call := connect(p.Site, p.caller, centre)
		hangUp(phone, call)
		for _, header := range []string{"From", "P-Asserted-Identity"} {
			expectText(header, call.Header(header), "<sip:+13035550100@192.0.2.2")
		}
		p.ExpectCallback(phone, centre, "sip:13035550100@"+lab.PONAAddress)
	})
}

func TestTheAssertedIdentityHasTheCallbackDomain(t *testing.T) {
	withPeers(t, func(p *peering) {
		centre := p.outside.PSAP(lab.PSAPAddress)
		p.startPONA(lab.Routing + "[callback]\ndomain = \"sos.example.edu\"")
		_, call := connect(p.Site, p.caller, centre)
		user, _, _ := strings.Cut(call.Contact(), "@")
		expectText("the identity", call.Header("P-Asserted-Identity"), "<"+user+"@sos.example.edu>")
	})
}
