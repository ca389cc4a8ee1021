package pona_test

import (
	"testing"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/test/ponatest"
)

func TestAPanicInOneCallDisturbsNoOtherAndThatCallIsResumed(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, relay, first := office(s, "")
		second := relay.Terminal(302)
		calls := map[*ponatest.Terminal]*ponatest.Call{first: first.Connect(), second: second.Connect()}
		p.Faults.PanicInMedia.Store(true)
		p.AwaitAlarm("internal error in a call")
		for terminal, call := range calls {
			terminal.ExpectSpeech(call)
		}
		s.Expect(p.Count("calls_picked_up") == 1 && p.Status().Calls == 2 && s.PSAP.Calls() == 2, "the status is %+v", p.Status())
		for terminal, call := range calls {
			call.HangUp()
			expectEnd(s, terminal, connection.HungUp)
		}
		awaitNoCalls(s, p)
	})
}

func TestACallThatPanicsWhileDiallingIsPlacedAgain(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "[limits]\ncalls = 1") // The first attempt must give its slot back.
		p.Faults.PanicInCall.Store(true)
		terminal.Connect()
		s.Expect(p.Count("internal_errors") == 1 && p.Status().Calls == 1, "the status is %+v", p.Status())
	})
}

func TestAnObserverThatPanicsStopsNoCall(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, relay, terminal := office(s, frontDesk)
		p.Faults.PanicInCallbackURI.Store(true)
		call := terminal.Connect()
		p.AwaitAlarm("internal error in the notifier")
		expectCallsGoOn(s, relay, terminal, call)
		awaitNotice(s, "302")
	})
}
