package pona_test

import (
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/calllog"
	"github.com/emsvc/emsvc/internal/test/ponatest"
	"github.com/emsvc/emsvc/sip"
)

// callAndHangUp makes a call that the PSAP ends, and returns what the PSAP was told.
func callAndHangUp(s *ponatest.Site, terminal *ponatest.Terminal) sip.Emergency {
	s.T.Helper()
	call := terminal.Connect()
	call.HangUp()
	expectEnd(s, terminal, connection.HungUp)
	return call.Emergency
}

// expectCallback has the PSAP call a token or a number, and checks that the terminal can answer and talk.
func expectCallback(s *ponatest.Site, at *ponatest.PONA, user string, terminal *ponatest.Terminal) *ponatest.Call {
	s.T.Helper()
	callback := s.PSAP.CallBack(at, user)
	terminal.Answer()
	terminal.ExpectSpeech(callback)
	return callback
}

func expectRefusal(s *ponatest.Site, callback *ponatest.Call, want sip.Refusal) {
	s.T.Helper()
	got := callback.AwaitEnd()
	s.Expect(got == want, "the callback got %d, not %d", got, want)
}

func TestACallbackReachesTheCallerUntilTheWindowCloses(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "[callback]\nwindow = \"30m\"")
		e := callAndHangUp(s, terminal)
		s.Pass(29 * time.Minute) // The session has long left memory.
		callback := expectCallback(s, p, e.Token, terminal)
		terminal.HangUp()
		callback.AwaitEnd()
		r := record(s, p, calllog.Callback)
		s.Expect(r.Follows == e.Incident && !r.Answered.IsZero() && p.Count("terminals_paged") == 0, "the record is %+v", r)

		s.Pass(31 * time.Minute)
		expectRefusal(s, s.PSAP.CallBack(p, e.Token), sip.NotFound)
		expectRefusal(s, s.PSAP.CallBack(p, "nobody"), sip.NotFound)
	})
}

func TestACallbackIsCancelledOrDeclined(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		token := callAndHangUp(s, terminal).Token
		callback := s.PSAP.CallBack(p, token)
		s.Await("the PSAP hears ringing", callback.Rang)
		callback.HangUp()
		expectEnd(s, terminal, connection.HungUp)

		callback = s.PSAP.CallBack(p, token)
		terminal.Await(connection.Callback)
		terminal.HangUp()
		expectRefusal(s, callback, sip.Busy)
		awaitNoCalls(s, p)
	})
}

func TestACallbackReplacesOnlyACallThatHasBroken(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		call := terminal.Connect()
		expectRefusal(s, s.PSAP.CallBack(p, call.Emergency.Token), sip.Busy)
		call.Forget()
		s.Pass(5 * time.Second)
		expectCallback(s, p, call.Emergency.Token, terminal)
	})
}

func TestPagingFindsATerminalThatHasMoved(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		token := callAndHangUp(s, terminal).Token
		terminal.Move(s.Relay(p, 415), 415)
		terminal.Restart()
		s.Pass(5 * time.Minute)
		expectCallback(s, p, token, terminal)
		s.Expect(p.Count("terminals_paged") == 1 && record(s, p, calllog.Callback).Location.Room == "415", "the terminal was not found by paging")
	})
}

func TestPagingGivesUpAndThePhoneDoesNotRingLater(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, relay, terminal := office(s, "[callback]\npage_for = \"10s\"")
		token := callAndHangUp(s, terminal).Token
		terminal.Unplug()
		callback := s.PSAP.CallBack(p, token)
		s.Pass(9 * time.Second)
		s.Expect(callback.Rang() && !callback.Over(), "the PSAP hears no ringing while the terminal is paged")
		expectRefusal(s, callback, sip.Unavailable)
		terminal.Move(relay, 301)
		s.Pass(time.Minute)
		s.Expect(!terminal.Has(connection.Callback), "the terminal rings for a callback that has gone")
	})
}

func TestATextFromThePSAPIsDeliveredOrRefused(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, relay, terminal := office(s, "")
		token := callAndHangUp(s, terminal).Token
		terminal.Move(relay, 302)
		s.Expect(s.PSAP.SendText(p, token, "help is coming") == 0, "the text was refused")
		s.Expect(terminal.Await(connection.Text).Text == "help is coming", "another text arrived")
		terminal.Unplug()
		s.Expect(s.PSAP.SendText(p, token, "are you there?") == sip.Unavailable, "a text that did not arrive counts as delivered")
		s.Expect(s.PSAP.SendText(p, "nobody", "hello") == sip.NotFound, "a text for nobody was taken")
	})
}

func TestACallbackNumberLeadsToItsLatestCaller(t *testing.T) {
	const numbers = "[callback]\nnumbers = [\"+1 303 555 0100\"]\n"
	ponatest.Run(t, func(s *ponatest.Site) {
		p, relay, first := office(s, numbers)
		s.Expect(callAndHangUp(s, first).CallbackNumber == "+13035550100", "the caller got no number")
		expectRefusal(s, s.PSAP.CallBack(p, "3035550100"), sip.NotFound)
		p.AwaitAlarm("not among callback.trunks")

		s.Check(p.Reconfigure(numbers + "trunks = [\"" + ponatest.Trunk.String() + "\"]"))
		expectCallback(s, p, "3035550100", first).HangUp()
		second := relay.Terminal(302)
		callAndHangUp(s, second)
		p.AwaitAlarm("callback numbers have run out")
		p.Stop()
		p.Start()
		expectCallback(s, p, "+13035550100", second)
	})
}
