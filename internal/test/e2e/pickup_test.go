package e2e

import (
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/terminal"
)

var stops = map[string]os.Signal{"killed": os.Kill, "upgraded": syscall.SIGTERM}

// restart stops a PONA with a signal, runs some functions while it is down, and starts it again.
func restart(pona *lab.Daemon, signal os.Signal, meanwhile ...func()) {
	pona.Signal(signal)
	pona.Wait()
	for _, f := range meanwhile {
		f()
	}
	pona.Start()
	pona.AwaitReady()
}

// onCampus runs a test on a [lab.Campus] with a PSAP. Such tests run in parallel, since they mostly wait for timers.
func onCampus(t *testing.T, test func(*lab.Site, *lab.Campus, *psap.PSAP)) {
	t.Helper()
	t.Parallel()
	play(t, func(s *lab.Site) {
		c := s.Campus()
		test(s, c, c.Outside.PSAP(lab.PSAPAddress))
	})
}

func TestACallAndACallbackOutliveTheirPONA(t *testing.T) {
	for name, signal := range stops {
		t.Run(name, func(t *testing.T) {
			onCampus(t, func(s *lab.Site, c *lab.Campus, centre *psap.PSAP) {
				survives := func(call *psap.Call) {
					_, down := s.Silences(c.Air, c.Air, c.PONA, func() { restart(c.PONA, signal) })
					s.AwaitAudio(call, 10)
					up := call.Reception().Silence
					t.Logf("silence: %v at the PSAP, %v at the terminal", up.Round(time.Millisecond), down)

					lab.Expect(len(centre.Calls()) == 0 && c.PONA.Count("calls_picked_up") == 1, "it is not the same call")
					lab.Expect(len(call.Updates()) == 0 && len(call.Faults()) == 0, "the PSAP noticed: %v", call.Faults())
				}
				phone, call := connect(s, c.Terminal, centre)
				survives(call)
				hangUp(phone, call)

				callback := callBack(centre, call.Contact())
				expectOutcome(s, callback, 200)
				s.AwaitAudio(callback, 10)
				survives(callback)
				phone.Stop()
				lab.Receive(s, "the BYE", callback.Ended())
			})
		})
	}
}

func TestRealTimeTextOutlivesItsPONA(t *testing.T) {
	onCampus(t, func(s *lab.Site, c *lab.Campus, centre *psap.PSAP) {
		phone := c.Terminal.SOS("call", "112")
		call := lab.Receive(s, "the call", centre.Calls())
		lab.Must(call.TakeText())
		lab.Must(call.Answer(lab.PSAPPitch))
		phone.Await(terminal.Answered)
		reads := func(want string) {
			s.Await("the PSAP reads "+want, func() bool { return strings.Join(call.Typed(), "") == want })
		}
		phone.Type("before")
		reads("before")
		restart(c.PONA, os.Kill, func() { phone.Type(" during") })
		phone.Type(" after")
		reads("before during after")
		lab.Must(call.Type("coming"))
		expectText("the caller's screen", phone.Await(terminal.Text).Text, "coming")
	})
}

func TestSIPpSeesNothingOfARestart(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		d := s.echoPort()
		p := s.psap(5070, "udp", accepts(d.sdp()), cued, reinvites(1, d.sdp("a=sendonly")), cued, hangsUp(2))
		s.dial(p.route())
		s.talk(d)
		restart(s.pona, os.Kill)
		for range 5 { // This takes longer than the PONA waits for media after a restart.
			d.awaitAudio()
		}
		p.cue()
		s.awaitStatus("held")
		p.cue()
		s.awaitEnd(terminal.RemoteHungUp)
		p.finish()
	})
}

func TestSIPpIsAskedAboutAHeldCallAfterARestart(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		d := s.echoPort()
		p := s.psap(5070, "udp", accepts(d.sdp()), cued, reinvites(1, d.sdp("a=inactive")),
			takes("INVITE", d.sdp("a=inactive")), gets("ACK"), cued, reinvites(2, d.sdp()), takes("BYE"))
		s.dial(p.route())
		s.talk(d)
		p.cue()
		s.awaitStatus("held")
		restart(s.pona, syscall.SIGTERM)
		p.cue()
		s.awaitStatus("resumed")
		d.awaitAudio()
		s.leave(p)
		expectField(p.await("INVITE", 2), "Call-ID", field(p.await("INVITE", 1), "Call-ID"))
	})
}

func TestSIPpKeepsASilentCallbackThoughItReadsNoMultipart(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		contact := s.calledOnce()
		d := s.echoPort()
		calls := func(method string, lines ...string) script {
			return requests(method, "[service]", "<sip:psap@192.0.2.2>;tag=psap", "<[service]>[peer_tag_param]", 1, lines...)
		}
		p := s.sipp(5072, "udp", steps(calls("INVITE", d.sdp("a=inactive")), mayGet(100), mayGet(180), getsStatus(200), calls("ACK"),
			gets("INVITE"), replies(500), gets("ACK"), takes("INVITE", d.sdp()), gets("ACK"), takes("BYE")), "-s", contact, lab.PONAAddress)
		s.pona.AwaitCount("callbacks_answered", 1)
		restart(s.pona, syscall.SIGTERM)
		d.awaitAudio()
		expectField(p.await("INVITE", 2), "Content-Type", "application/sdp")
		s.leave(p)
	})
}

func TestBaresipKeepsSRTPAcrossARestart(t *testing.T) {
	withPeers(t, func(p *peering) {
		taker := p.baresip(lab.PSAPAddress, ";audio_codecs=PCMU;mediaenc=srtp-mand")
		p.startPONA(viaTrunk("sip:192.0.2.2;transport=udp", baresipProfile, `srtp = "required"`))
		phone := p.dial()
		survives := func(hangUp func()) {
			const second = 2 * 8000
			phone.Await(terminal.Answered)
			taker.await("CALL_ESTABLISHED")
			path := taker.recording(second / 4)
			restart(p.pona, os.Kill)
			before, err := os.Stat(path)
			lab.Must(err)
			taker.recording(before.Size() + 3*second/2)
			hangUp()
			taker.await("CALL_CLOSED")
			phone.Await(terminal.Ended)
			heard := taker.heard(path)
			lab.ExpectVoice("baresip", heard[len(heard)-4000:], lab.CallerPitch)
			lab.Expect(p.pona.Count("refused_rtp") <= 2, "the PONA cannot open baresip's packets")
		}
		survives(taker.hangUp)
		taker.do("dial", taker.contact())
		survives(phone.Interrupt)
		phone.Succeed()
		heard := phone.Heard()
		lab.ExpectVoice("the caller", heard[len(heard)-4000:], lab.PSAPPitch)
		lab.Expect(strings.Count(taker.Output(), "\nINVITE sip:") == 2, "there were more INVITEs than calls:\n%s", taker.Output())
		expectNoText("baresip's log", taker.Output(), "failed to decrypt")
	})
}

func TestAContactOutlivesAPONAThatDiesWithItsINVITE(t *testing.T) {
	for name, lost := range map[string]string{"saved": "nothing", "not saved": "state/bindings.db"} {
		t.Run(name, func(t *testing.T) {
			onCampus(t, func(s *lab.Site, c *lab.Campus, centre *psap.PSAP) {
				phone := c.Terminal.SOS("call", "112", "--auto-answer")
				first := lab.Receive(s, "the call", centre.Calls())
				restart(c.PONA, os.Kill, func() { lab.Must(os.RemoveAll(c.PONA.Host.File(lost))) })
				again := s.Answer(centre)
				phone.Await(terminal.Answered)
				hangUp(phone, again)
				s.ExpectCallback(phone, centre, first.Contact())
			})
		})
	}
}

func TestACallIsMadeAgainIfThePSAPHasLostIt(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		d, next := s.echoPort(), s.echoPort()
		p := s.psap(5070, "udp", accepts(d.sdp("a=inactive")), gets("INVITE"), replies(481), gets("ACK"))
		s.dial(p.route(), routeTo(5072, "udp"))
		second := s.psap(5072, "udp", accepts(next.sdp()), takes("BYE"))
		s.phone.Await(terminal.Answered)
		s.pona.AwaitCount("calls_answered", 1)
		restart(s.pona, syscall.SIGTERM)
		next.awaitAudio()
		was, is := p.await("INVITE", 1), second.await("INVITE", 1)
		expectField(is, "In-Reply-To", field(was, "Call-ID"))
		expectField(is, "Contact", field(was, "Contact"))
		expectText("the INVITE", is, "same incident")
		s.leave(second)
	})
}

func TestACallEndsIfItsTerminalLeftDuringTheRestart(t *testing.T) {
	for name, leave := range map[string]func(*lab.Campus, *lab.Phone){
		"hung up": func(_ *lab.Campus, phone *lab.Phone) { phone.Interrupt() },
		"rebooted": func(c *lab.Campus, phone *lab.Phone) {
			phone.Kill()
			c.Terminal.SOS("listen")
		},
	} {
		t.Run(name, func(t *testing.T) {
			onCampus(t, func(s *lab.Site, c *lab.Campus, centre *psap.PSAP) {
				phone, call := connect(s, c.Terminal, centre)
				restart(c.PONA, os.Kill, func() { leave(c, phone) })
				lab.Receive(s, "the BYE", call.Ended())
				lab.Expect(len(centre.Calls()) == 0, "there was a second call")
			})
		})
	}
}

func TestCtrlCHangsUp(t *testing.T) {
	onCampus(t, func(s *lab.Site, c *lab.Campus, centre *psap.PSAP) {
		_, call := connect(s, c.Terminal, centre)
		restart(c.PONA, os.Interrupt, func() { lab.Receive(s, "the BYE", call.Ended()) })
		s.AwaitAudio(s.Answer(centre), 10) // The terminal calls again, since its user has not hung up.
	})
}
