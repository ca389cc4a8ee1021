package e2e

import (
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/terminal"
)

func TestSIPpEarlyMediaIsReliable(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		d := s.echoPort()
		p := s.psap(5070, "udp", invited, responds(183, "Require: 100rel", "RSeq: 7", d.sdp()), takes("PRACK"),
			responds(180, "Require: 100rel", "RSeq: 8"), takes("PRACK"), cued, responds(200), gets("ACK"), takes("BYE"))
		s.dial(p.route())
		d.awaitAudio()
		expectField(p.await("PRACK", 1), "RAck", "7 1 INVITE")
		expectField(p.await("PRACK", 2), "RAck", "8 1 INVITE")
		p.cue()
		s.talk(d)
		lab.Expect(s.pona.Count("calls_without_media") == 0, "the answer in the 183 did not count")
		s.leave(p)
		expectField(p.await("PRACK", 2), "CSeq", "3 PRACK")
		expectField(p.await("ACK", 1), "CSeq", "1 ACK")
		expectField(p.await("BYE", 1), "CSeq", "4 BYE")
	})
}

func TestSIPpSessionIsRefreshed(t *testing.T) {
	const brief = "Require: timer\nSession-Expires: 4;refresher=uac"
	for _, method := range []string{"UPDATE", "INVITE"} {
		t.Run(method, func(t *testing.T) {
			withSIPp(t, func(s *sippSite) {
				d := s.echoPort()
				answer := d.sdp()
				scenario := steps(accepts("Allow: UPDATE", brief, answer), takes("UPDATE", brief), takes("UPDATE"))
				if method == "INVITE" {
					scenario = steps(accepts(brief, answer), takes("INVITE", brief, answer), gets("ACK"), takes("INVITE", answer), gets("ACK"))
				}
				p := s.psap(5070, "tcp", scenario, takes("BYE"))
				s.dial(p.route())
				refresh := p.await(method+" sip:psap@", 2)
				expectField(refresh, "Session-Expires", "4;refresher=uac")
				expectField(refresh, "CSeq", "3 "+method)
				s.talk(d) // The first session interval is over by now.
				s.leave(p)
			})
		})
	}
}

func TestSIPpSessionExpires(t *testing.T) {
	for name, c := range map[string]struct{ refresher, then script }{
		"it does not refresh":       {"uas", ""},
		"it has forgotten about us": {"uac", steps(gets("UPDATE"), replies(481))},
	} {
		t.Run(name, func(t *testing.T) {
			withSIPp(t, func(s *sippSite) {
				p := s.psap(5070, "tcp", accepts("Allow: UPDATE", "Require: timer", "Session-Expires: 4;refresher="+c.refresher, s.echoPort().sdp()), c.then, takes("BYE"))
				s.dial(p.route())
				s.awaitEnd(terminal.Lost)
				p.finish()
			})
		})
	}
}

func TestSIPpMovesTheAudio(t *testing.T) {
	for name, move := range map[string]func(sdp string) script{
		"UPDATE":    func(sdp string) script { return steps(asks("UPDATE", 1, sdp), getsStatus(200)) },
		"re-INVITE": func(sdp string) script { return reinvites(1, sdp) },
		"re-INVITE without an offer": func(sdp string) script {
			return steps(asks("INVITE", 1), mayGet(100), getsStatus(200), asks("ACK", 1, sdp))
		},
	} {
		t.Run(name, func(t *testing.T) {
			withSIPp(t, func(s *sippSite) {
				from, to := s.echoPort(), s.echoPort()
				p := s.psap(5070, "udp", accepts(from.sdp()), cued, move(to.sdp()), takes("BYE"))
				s.dial(p.route())
				s.talk(from)
				p.cue()
				to.awaitAudio()
				before := from.packets.Load()
				to.awaitAudio()
				lab.Expect(from.packets.Load() == before, "the old address still gets audio")
				expectText("the 200", p.await("SIP/2.0 200", 1), "m=audio ", "a=sendrecv")
				s.leave(p)
				const packet = 160
				lab.Expect(len(s.phone.Heard()) > packet*int(before+12), "the caller did not hear the new address")
			})
		})
	}
}

func TestSIPpHoldsAndResumes(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		d := s.echoPort()
		p := s.psap(5070, "tcp", accepts(d.sdp()), cued, reinvites(1, d.sdp("a=sendonly")), cued, reinvites(2, d.sdp()), cued, hangsUp(3))
		s.dial(p.route())
		s.talk(d)
		p.cue()
		s.awaitStatus("held")
		expectText("the answer", p.await("SIP/2.0 200", 1), "a=recvonly")
		p.cue()
		s.awaitStatus("resumed")
		d.awaitAudio()
		p.cue()
		s.awaitEnd(terminal.RemoteHungUp)
		s.leave(p)
	})
}

func TestSIPpTransfers(t *testing.T) {
	refers := func(to *sippRun) script {
		return steps(asks("REFER", 1, "Refer-To: <"+to.route()+">", "Referred-By: <sip:first@192.0.2.2>"), getsStatus(202), takes("NOTIFY"), takes("NOTIFY"))
	}
	t.Run("answered", func(t *testing.T) {
		withSIPp(t, func(s *sippSite) {
			police, fire := s.echoPort(), s.echoPort()
			second := s.psap(5072, "tcp", invited, responds(183, fire.sdp()), cued, responds(200, fire.sdp()), gets("ACK"), takes("BYE"))
			first := s.psap(5070, "tcp", accepts(police.sdp()), refers(second), takes("BYE"))
			s.dial(first.route())
			invite := second.await("INVITE "+second.route(), 1)
			lab.Expect(located(invite), "the second PSAP got no location")
			expectField(invite, "Referred-By", "<sip:first@192.0.2.2>")
			police.awaitAudio()
			lab.Expect(fire.packets.Load() == 0, "the caller left before the second PSAP had answered")
			second.cue()
			s.awaitStatus("transferred")
			first.finish()
			expectText("the first NOTIFY", first.await("NOTIFY", 1), "Event: refer;id=1", "Subscription-State: active", "\r\n\r\nSIP/2.0 100 ")
			expectText("the last NOTIFY", first.await("NOTIFY", 2), "Subscription-State: terminated", "\r\n\r\nSIP/2.0 200 ")
			fire.awaitAudio()
			s.leave(second)
		})
	})
	t.Run("refused", func(t *testing.T) {
		withSIPp(t, func(s *sippSite) {
			police := s.echoPort()
			second := s.psap(5072, "tcp", refuses(486))
			first := s.psap(5070, "tcp", accepts(police.sdp()), refers(second), takes("BYE"))
			s.dial(first.route())
			s.awaitStatus("transfer-failed")
			expectText("the last NOTIFY", first.await("NOTIFY", 2), "Subscription-State: terminated", "\r\n\r\nSIP/2.0 486 ")
			police.awaitAudio()
			s.leave(first, second)
		})
	})
}

func TestSIPpExchangesMessagesInTheCall(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		d := s.echoPort()
		p := s.psap(5070, "tcp", accepts(d.sdp()), asks("MESSAGE", 1, plainText("Where are you?")), getsStatus(200),
			takes("MESSAGE"), strings.Repeat(gets("MESSAGE")+replies(405), 2), takes("BYE"))
		s.dial(p.route())
		expectText("the question", s.phone.Await(terminal.Text).Text, "Where are you?")
		p.await("SIP/2.0 200", 1)
		s.phone.Type("In the cellar\n")
		expectText("the reply", p.await("MESSAGE", 1), "\r\n\r\nIn the cellar")
		for range 2 {
			s.phone.Type("Hurry\n")
			s.awaitStatus("text-failed")
		}
		d.awaitAudio()
		s.leave(p)
	})
}

func TestSIPpConnectionClosesInMidCall(t *testing.T) {
	// SIPp exits after the ACK, and another takes the dialog over.
	orphan := func(s *sippSite) (invite string) {
		d := s.echoPort()
		p := s.psap(5070, "tcp", accepts(d.sdp()))
		s.dial(p.route())
		p.finish()
		s.talk(d)
		return p.await("INVITE", 1)
	}
	t.Run("the caller hangs up", func(t *testing.T) {
		withSIPp(t, func(s *sippSite) {
			invite := orphan(s)
			successor := s.psap(5070, "tcp", takes("BYE"))
			s.leave(successor)
			expectField(successor.await("BYE", 1), "Call-ID", field(invite, "Call-ID"))
		})
	})
	t.Run("the PSAP hangs up", func(t *testing.T) {
		withSIPp(t, func(s *sippSite) {
			invite := orphan(s)
			bye := requests("BYE", strings.Trim(field(invite, "Contact"), "<>"), field(invite, "To")+";tag=psap", field(invite, "From"), 1)
			successor := s.sipp(5072, "tcp", steps(bye, getsStatus(200)), "-cid_str", field(invite, "Call-ID"), lab.PONAAddress)
			s.awaitEnd(terminal.RemoteHungUp)
			s.leave(successor)
		})
	})
}

func TestSIPpKeepsATerminalThatVanishes(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		d := s.echoPort()
		// The session timer is the test's clock: the terminal is away for three refreshes, which are 2 s apart.
		const brief = "Require: timer\nSession-Expires: 4;refresher=uac"
		p := s.psap(5070, "tcp", accepts("Allow: UPDATE", brief, d.sdp()), strings.Repeat(takes("UPDATE", brief), 2), takes("UPDATE"), takes("BYE"))
		s.dial(p.route())
		s.talk(d)
		lab.Must(s.caller.SetUp("eth0", false))
		p.await("UPDATE", 3)
		lab.Must(s.caller.SetUp("eth0", true))
		d.awaitAudio()
		lab.Expect(s.pona.Count("calls_placed") == 1, "it came back to another call")
		s.leave(p)
	})
}
