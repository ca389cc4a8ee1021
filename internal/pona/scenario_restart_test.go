package pona_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/calllog"
	"github.com/emsvc/emsvc/internal/test/ponatest"
	"github.com/emsvc/emsvc/sip"
)

func TestACallAndACallbackSurviveARestart(t *testing.T) {
	for name, stop := range map[string]func(*ponatest.PONA){"stopped": (*ponatest.PONA).Stop, "killed": (*ponatest.PONA).Kill} {
		t.Run(name, func(t *testing.T) {
			ponatest.Run(t, func(s *ponatest.Site) {
				p, _, terminal := office(s, "")
				restart := func(call *ponatest.Call) {
					stop(p)
					p.Start()
					terminal.ExpectSpeech(call)
					s.Pass(time.Minute)
					s.Expect(!call.Over() && p.Count("calls_picked_up") == 1 && s.PSAP.Calls() == 1, "the call was not resumed as it was")
					call.HangUp()
					expectEnd(s, terminal, connection.HungUp)
				}
				call := terminal.Connect()
				restart(call)
				s.Expect(record(s, p, calllog.Call).PickUps == 1, "the record does not show the restart")
				restart(expectCallback(s, p, call.Emergency.Token, terminal))
			})
		})
	}
}

func TestAnInterruptedPONAHangsUp(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		call := terminal.Connect()
		p.Interrupt()
		call.AwaitEnd()
	})
}

func TestACallThatWasNotAnsweredIsPlacedAgainAfterARestart(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		terminal.Dial("112")
		first := s.PSAP.AwaitCall()
		p.Kill()
		p.Start()
		second := s.PSAP.AwaitCall()
		s.Expect(second.Emergency.Incident == first.Emergency.Incident, "the PSAP cannot tell that it is the same call")
		second.Answer()
		terminal.ExpectSpeech(second)
	})
}

func TestACallThatThePSAPHasLostIsPlacedAgain(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		lost := terminal.Connect()
		p.Stop()
		lost.Forget()
		p.Start()
		again := s.PSAP.AwaitCall()
		s.Expect(again.Emergency.Continues != "" && again.Emergency.Incident == lost.Emergency.Incident, "the PSAP was told %+v", again.Emergency)
		terminal.AwaitState(connection.Rerouting)
		again.Answer()
		terminal.ExpectSpeech(again)
	})
}

func TestAResumedCallEndsIfItsTerminalNoLongerHasIt(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		call := terminal.Connect()
		p.Stop()
		terminal.Restart()
		p.Start()
		terminal.Send(connection.Message{Type: connection.AskServices})
		s.Pass(6 * time.Second)
		s.Expect(call.Over(), "the PSAP is left in a call with nobody")
		expectCallback(s, p, call.Emergency.Token, terminal)
	})
}

func TestACallbackThatThePONAHasNoRecordOfBecomesACall(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		callAndHangUp(s, terminal)
		terminal.Request(connection.Message{Type: connection.Answer})
		s.Expect(s.PSAP.AwaitCall().Emergency.Place.Room == "301", "the call has no room")
		p.AwaitAlarm("became a new emergency call")
	})
}

// twins is a site with two PONAs in a cluster. The terminal's relay is connected to the first.
func twins(s *ponatest.Site) (first, second *ponatest.PONA, relay *ponatest.Relay, terminal *ponatest.Terminal) {
	s.T.Helper()
	second = s.PONA(ponatest.Clustered)
	first, relay, terminal = office(s, ponatest.Clustered)
	return first, second, relay, terminal
}

func TestAnotherPONATakesOverACall(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		first, second, relay, terminal := twins(s)
		call := terminal.Connect()
		first.Kill()
		relay.Reroute(second)
		terminal.ExpectSpeech(call)
		s.Expect(call.With() == second && second.Count("calls_taken_over") == 1 && s.PSAP.Calls() == 1, "the call was not taken over")

		first.Start() // It still has the call in its store.
		s.Pass(time.Minute)
		terminal.ExpectSpeech(call)
		s.Expect(call.With() == second && first.Status().Calls == 0, "the first PONA has taken the call back")
		call.HangUp()
		expectEnd(s, terminal, connection.HungUp)
	})
}

func TestACallStaysWithItsPONAWhenItsRelayReroutes(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		first, second, relay, terminal := twins(s)
		call := terminal.Connect()
		first.SetDraining(true)
		s.Await("relays are turned away", first.TurnsRelaysAway)
		relay.Reroute(second)
		s.Pass(time.Minute)
		terminal.ExpectSpeech(call)
		s.Expect(call.With() == first && second.Count("frames_tunnelled") > 0 && second.Status().Calls == 0, "the call has left its PONA")

		expectRefusal(s, s.PSAP.CallBack(second, call.Emergency.Token), sip.Busy)
		s.Expect(s.PSAP.SendText(second, call.Emergency.Token, "hello") == 0, "a text was not passed to the call's PONA")
		terminal.Await(connection.Text)
		s.Expect(!first.HasAlarm("fails its health check"), "a relay that is with another PONA counts as dead")
	})
}

func TestEitherPONATakesACallback(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		first, second, relay, terminal := twins(s)
		token := callAndHangUp(s, terminal).Token
		expectCallback(s, second, token, terminal).HangUp()
		expectEnd(s, terminal, connection.HungUp)
		terminal.Move(relay, 302)
		s.Pass(5 * time.Minute)
		expectCallback(s, second, token, terminal).HangUp()
		expectEnd(s, terminal, connection.HungUp)
		expectCallback(s, first, token, terminal)
	})
}

func TestSplitBrainLeavesOneCallWithOnePONA(t *testing.T) {
	for name, partitionLasts := range map[string]time.Duration{"short": time.Second, "longer than a silent call": 2 * time.Minute} {
		t.Run(name, func(t *testing.T) {
			ponatest.Run(t, func(s *ponatest.Site) {
				first, second, relay, terminal := twins(s)
				call := terminal.Connect()
				first.Partition()
				relay.Reroute(second)
				terminal.ExpectSpeech(call)
				s.Expect(first.Status().Calls == 1 && second.Status().Calls == 1, "the PONAs do not both have the call")
				expectRefusal(s, s.PSAP.CallBack(first, "unknown"), sip.TryAnother)

				s.Pass(partitionLasts)
				first.Rejoin()
				awaitNoCalls(s, first)
				terminal.ExpectSpeech(call)
				s.Expect(call.With() == second && s.PSAP.Calls() == 1, "the call has moved, or was placed again")
				s.Expect(record(s, first, calllog.Call).Outcome == calllog.HandedOver, "the first PONA has recorded an ending")
				expectRefusal(s, s.PSAP.CallBack(first, "unknown"), sip.NotFound)
			})
		})
	}
}

func TestACallHasItsLocationURIBeforeTheListenersHaveStarted(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, httpTable)
		call := terminal.Connect()
		p.Stop()
		p.Faults.SlowListen.Store(true)
		p.Start()
		url := call.LocationURL(p)
		s.Expect(url != "" && !p.Status().HTTP.IsValid(), "the location URI is %q, and the listener is at %v", url, p.Status().HTTP)
		s.Await("the listener has started", func() bool { return p.Status().HTTP.IsValid() })
		expectPage(s, http.MethodGet, url, "", http.StatusOK, "301")
	})
}
