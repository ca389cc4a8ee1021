package e2e

import (
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/terminal"
)

func TestSIPpRouteGivesWay(t *testing.T) {
	cancelled := steps(responds(180), takes("CANCEL"))
	for name, first := range map[string]struct {
		transport string
		script    script
		late      bool
	}{
		"refused":                  {transport: "tcp"},
		"503":                      {"tcp", refuses(503), false},
		"603":                      {"udp", refuses(603), false},
		"silent, then rings":       {"udp", steps(invited, cued, cancelled, responds(487), gets("ACK")), true},
		"silent, then answers":     {"tcp", steps(invited, cued, responds(200), gets("ACK"), takes("BYE")), true},
		"rings, then gives up 480": {"tcp", steps(invited, responds(180), responds(480), gets("ACK")), false},
	} {
		t.Run(name, func(t *testing.T) {
			withSIPp(t, func(s *sippSite) {
				var failing *sippRun
				if first.script != "" {
					failing = s.psap(5070, first.transport, first.script)
				}
				d := s.echoPort()
				second := s.psap(5072, "tcp", accepts(d.sdp()), takes("BYE"))
				s.dial(routeTo(5070, first.transport), second.route())
				start := s.phone.Await(terminal.Calling).Time
				s.awaitStatus("rerouting")
				t.Logf("the second route had answered after %v", s.talk(d).Time.Sub(start).Round(time.Millisecond))
				lab.Expect(located(second.await("INVITE", 1)), "the second route got no location")
				if first.late {
					failing.cue()
				}
				if failing != nil {
					failing.finish()
				}
				d.awaitAudio()
				s.pona.AwaitAlarm("192.0.2.2:5070")
				s.leave(second)
			})
		})
	}
}

func TestSIPpForkedSecondAnswerIsHungUpOn(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		first, second := s.echoPort(), s.echoPort()
		p := s.psap(5070, "tcp", accepts(first.sdp()), respondsAs("fork", 200, second.sdp()), gets("ACK"), takes("BYE"), takes("BYE"))
		s.dial(p.route())
		expectField(p.await("BYE", 1), "To", "<urn:service:sos>;tag=fork")
		s.talk(first)
		lab.Expect(second.packets.Load() == 0, "the caller has two PSAPs")
		s.leave(p)
		expectField(p.await("BYE", 2), "To", "<urn:service:sos>;tag=psap")
	})
}

func TestSIPpAnswerCrossesTheCancel(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		p := s.psap(5070, "udp", invited, responds(180), takes("CANCEL"), responds(200, s.echoPort().sdp()), gets("ACK"), takes("BYE"))
		s.dial(p.route())
		s.phone.Await(terminal.Ringing)
		s.phone.Interrupt()
		p.finish()
		for _, name := range []string{"Via", "From", "To", "Route"} { // RFC 3261 §9.1
			expectField(p.await("CANCEL", 1), name, field(p.await("INVITE", 1), name))
		}
	})
}

func TestSIPpLongQueueIsKept(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		d := s.echoPort()
		p := s.psap(5070, "tcp", invited, strings.Repeat(responds(182)+responds(180), 75), cued, responds(200, d.sdp()), gets("ACK"), takes("BYE"))
		s.dial(p.route(), routeTo(5072, "tcp"))
		s.awaitStatus("queued")
		p.cue()
		s.talk(d)
		lab.Expect(s.pona.Count("route_failures") == 0 && len(s.phone.Events()) < 10, "the terminal was told %v", s.phone.Events())
		s.leave(p)
	})
}

func TestSIPpRedirects(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		d := s.echoPort()
		// The preferred contact refuses the location and then fails. The next contact must still get the location.
		best := s.psap(5072, "tcp", refuses(415, "Accept: application/sdp"), refuses(486))
		next := s.psap(5074, "udp", accepts(d.sdp()), takes("BYE"))
		first := s.psap(5070, "tcp", refuses(302, "Contact: <"+next.route()+">;q=0.5, <"+best.route()+">;q=0.9"))
		s.dial(first.route())
		s.talk(d)
		invite := next.await("INVITE urn:service:sos ", 1)
		expectField(invite, "Route", "<"+next.route()+";lr>")
		lab.Expect(located(invite), "the location was lost on the way")
		s.leave(first, best, next)
	})
}

func TestSIPpRefusalIsHeeded(t *testing.T) {
	has := strings.Contains
	for name, c := range map[string]struct {
		refusals script
		amended  func(invite string) bool
		alarm    string
	}{
		"415":       {refuses(415), func(i string) bool { return located(i) && field(i, "Call-Info") == "" }, ""},
		"415 twice": {refuses(415) + refuses(415), func(i string) bool { return field(i, "Content-Type") == "application/sdp" && !has(i, "cid:") }, "without its PIDF-LO"},
		"421":       {refuses(421, "Require: 100rel"), func(i string) bool { return located(i) && field(i, "Require") == "100rel" }, ""},
		"422": {refuses(422, "Min-SE: 3600"), func(i string) bool {
			return located(i) && field(i, "Min-SE") == "3600" && field(i, "Session-Expires") == "3600"
		}, ""},
		"424": {refuses(424, `Geolocation-Error: 100;code="Cannot Process Location"`), func(i string) bool {
			return !has(i, "Geolocation") && !has(i, "pidf+xml") && has(i, "Pine Street")
		}, "424"},
		"488": {refuses(488), func(i string) bool { return located(i) && !has(i, "m=text") && has(i, "PCMA") }, ""},
	} {
		t.Run(name, func(t *testing.T) {
			withSIPp(t, func(s *sippSite) {
				d := s.echoPort()
				p := s.psap(5070, "tcp", c.refusals, accepts(d.sdp()), takes("BYE"))
				s.dial(p.route())
				s.talk(d)
				invites := p.got("INVITE")
				first, last := invites[0], invites[len(invites)-1]
				lab.Expect(c.amended(last) && !c.amended(first), "the INVITE was sent again as\n%.1500s", last)
				expectField(last, "From", field(first, "From")) // RFC 3261 §8.1.3.5
				if c.alarm != "" {
					s.pona.AwaitAlarm(c.alarm)
				}
				s.leave(p)
			})
		})
	}
}

func TestSIPpComplainsOfTheLocationInItsAnswer(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		d := s.echoPort()
		p := s.psap(5070, "tcp", accepts(`Geolocation-Error: 100;code="Cannot Process Location"`, d.sdp()), takes("BYE"))
		s.dial(p.route())
		s.talk(d)
		s.pona.AwaitAlarm("Cannot Process Location")
		s.leave(p)
	})
}

func TestSIPpComesUpAfterEveryRouteHasFailed(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		s.dial(routeTo(5070, "tcp"), routeTo(5072, "tcp"))
		s.awaitStatus("retrying")
		s.pona.AwaitAlarm("no route answered")
		d := s.echoPort()
		p := s.psap(5072, "tcp", accepts(d.sdp()), takes("BYE"))
		s.talk(d)
		s.leave(p)
	})
}

func TestSIPpComesUpOnAHostThatWasDroppingPackets(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		run(t, s.outside, "ip route add blackhole 192.0.2.1/32")
		d := s.echoPort()
		p := s.psap(5070, "tcp", accepts(d.sdp()), takes("BYE"))
		s.dial(p.route())
		s.awaitStatus("retrying")
		lab.Expect(s.pona.Count("route_failures") == 0, "the caller was told nothing until the connection had timed out")
		run(t, s.outside, "ip route del blackhole 192.0.2.1/32")
		s.talk(d)
		s.leave(p)
	})
}

func TestSIPpHasOnlyUDP(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		d := s.echoPort()
		p := s.psap(5060, "udp", accepts(d.sdp()), takes("BYE"))
		s.dial("sip:psap@192.0.2.2")
		s.talk(d)
		lab.Expect(located(p.await("INVITE", 1)) && s.pona.Count("route_failures") == 0, "the call was the worse for it")
		s.leave(p)
	})
}
