package e2e

import (
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/terminal"
)

func TestSIPpCallsBackAwkwardly(t *testing.T) {
	calls := func(method string, cseq int, lines ...string) script {
		to := "<[service]>[peer_tag_param]"
		return requests(method, "[service]", "<sip:psap@192.0.2.2>;tag=psap", to, cseq, lines...)
	}
	answered := steps(mayGet(100), mayGet(180), getsStatus(200))
	for name, c := range map[string]struct {
		transport string
		script    func(sdp string) script
	}{
		"without an offer": {"udp", func(sdp string) script { return steps(calls("INVITE", 1), answered, calls("ACK", 1, sdp)) }},
		// A reliable 180 would have to hold the offer (RFC 3262 §5).
		"without an offer, requiring 100rel": {"tcp", func(sdp string) script {
			return steps(calls("INVITE", 1, "Require: 100rel"), mayGet(100), getsStatus(200), calls("ACK", 1, sdp))
		}},
		// The Contact's port is closed, so the PONA must reuse the INVITE's connection.
		"from a port that accepts no connections": {"tcp", func(sdp string) script {
			return strings.ReplaceAll(steps(calls("INVITE", 1, sdp), answered, calls("ACK", 1)), "[local_port]", "5999")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			withSIPp(t, func(s *sippSite) {
				contact := s.calledOnce()
				d := s.echoPort()
				p := s.sipp(5072, c.transport, steps(c.script(d.sdp()), takes("BYE")), "-s", contact, lab.PONAAddress)
				s.talk(d)
				s.leave(p)
			})
		})
	}
	t.Run("requiring 100rel", func(t *testing.T) {
		withSIPp(t, func(s *sippSite) {
			contact := s.calledOnce()
			d := s.echoPort()
			s.phone.Stop()
			s.phone = s.caller.SOS("listen")
			p := s.sipp(5072, "udp", steps(calls("INVITE", 1, "Require: 100rel", d.sdp()), mayGet(100), getsStatus(180),
				calls("PRACK", 2, "RAck: 1 1 INVITE"), getsStatus(200), getsStatus(200), calls("ACK", 1), takes("BYE")), "-s", contact, lab.PONAAddress)
			expectText("the 180", p.await("SIP/2.0 180", 1), "Require: 100rel\r\n", "RSeq: 1\r\n")
			expectField(p.await("SIP/2.0 200", 1), "CSeq", "2 PRACK")
			s.phone.Await(terminal.Callback) // The PSAP also hears ringing while the terminal is still being paged.
			s.phone.Type("\n")
			s.talk(d)
			s.leave(p)
		})
	})
}

// calledOnce makes a call that the PSAP ends, and returns its Contact.
func (s *sippSite) calledOnce() string {
	p := s.psap(5070, "tcp", accepts(s.echoPort().sdp()), hangsUp(1))
	s.dial(p.route())
	s.awaitEnd(terminal.RemoteHungUp)
	p.finish()
	return strings.Trim(field(p.await("INVITE", 1), "Contact"), "<>")
}
