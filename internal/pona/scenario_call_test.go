package pona_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/calllog"
	"github.com/emsvc/emsvc/internal/test/ponatest"
	"github.com/emsvc/emsvc/sip"
)

// office is a site with one PONA and one relay, and a terminal in room 301. Room 302 is free.
func office(s *ponatest.Site, settings string) (*ponatest.PONA, *ponatest.Relay, *ponatest.Terminal) {
	s.T.Helper()
	p := s.PONA(settings)
	relay := s.Relay(p, 301, 302)
	return p, relay, relay.Terminal(301)
}

func expectEnd(s *ponatest.Site, terminal *ponatest.Terminal, want connection.Reason) {
	s.T.Helper()
	got := terminal.Await(connection.End).Reason
	s.Expect(got == want, "the call ended as %v, not %v", got, want)
}

func awaitNoCalls(s *ponatest.Site, p *ponatest.PONA) {
	s.T.Helper()
	s.Await("the PONA has no call", func() bool { return p.Status().Calls == 0 })
}

// record returns the PONA's newest call record of a kind.
func record(s *ponatest.Site, p *ponatest.PONA, kind calllog.Kind) calllog.Record {
	s.T.Helper()
	s.Pass(time.Second)
	records, err := p.Calls().List(calllog.Query{Kind: kind})
	s.Check(err)
	s.Expect(len(records) > 0, "there is no record of a %s", kind)
	return records[0]
}

func TestACallReachesThePSAPWithItsRoom(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		terminal.Dial("911")
		call := s.PSAP.AwaitCall()
		e := call.Emergency
		s.Expect(e.Service == "urn:service:sos" && e.Place.Room == "301" && e.Terminal == terminal.MAC(), "the PSAP was told %+v", e)
		s.Expect(len(e.Chain) == 2 && e.Chain[0].Verified && call.Routes[0].String() == ponatest.Route, "it came by %+v to %v", e.Chain, call.Routes)
		s.Expect(terminal.Await(connection.Proceeding).Window == 3*time.Hour, "the terminal was not told the callback window")

		call.Progress(sip.Ringing)
		terminal.Await(connection.Ringing)
		s.Pass(5 * time.Second)
		call.Answer()
		terminal.Await(connection.Answer)
		terminal.ExpectSpeech(call)
		call.HangUp()
		expectEnd(s, terminal, connection.HungUp)
		awaitNoCalls(s, p)

		r := record(s, p, calllog.Call)
		s.Expect(r.Outcome == "hung-up" && r.Route() == ponatest.Route && r.Location.Room == "301" && r.FromCaller.Received > 0, "the record is %+v", r)
		s.Expect(r.Answered.Sub(r.Rang) == 5*time.Second, "it rang for %v", r.Answered.Sub(r.Rang))
		s.Expect(p.Count("calls_placed") == 1 && p.Count("calls_answered") == 1, "the counters are %v", p.Status().Counters)
		s.Expect(p.Status().Alarms == nil, "the alarms are %q", p.Status().Alarms)
	})
}

func TestACallerCancelsBeforeTheAnswerAndCallsAgain(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		terminal.Dial("112")
		first := s.PSAP.AwaitCall()
		terminal.HangUp()
		first.AwaitEnd()
		awaitNoCalls(s, p)
		s.Expect(record(s, p, calllog.Call).Answered.IsZero(), "the cancelled call counts as answered")

		second := terminal.Connect()
		s.Expect(second.Emergency.Incident != first.Emergency.Incident, "two calls have one incident")
		terminal.HangUp()
		second.AwaitEnd()
	})
}

func TestALongCallOutlastsItsCallbackWindow(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "[callback]\nwindow = \"30m\"")
		call := terminal.Connect()
		s.Pass(31 * time.Minute)
		p.Stop()
		p.Start()
		terminal.ExpectSpeech(call)
	})
}

func TestACallEndsWhenItsTerminalHasVanished(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		call := terminal.Connect()
		terminal.Unplug()
		s.Pass(29 * time.Second)
		s.Expect(!call.Over(), "the call did not wait for its terminal")
		s.Pass(2 * time.Second)
		s.Expect(call.Over() && p.Count("terminals_lost") == 1, "the call still waits")
	})
}

func TestACallGoesThroughWhateverItLacks(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p := s.PONA("")
		terminal := s.RelayWithWrongKey(p, 301).Terminal(301)
		p.Faults.NoMediaPorts.Store(true)
		terminal.Dial("12345")
		terminal.AwaitState(connection.Waiting)
		p.Faults.NoMediaPorts.Store(false)
		e := s.PSAP.AwaitCall().Emergency
		s.Expect(e.Service == "urn:service:sos" && e.Place.Street == "Pine Street" && !e.Chain[0].Verified, "the PSAP was told %+v", e)
		for _, alarm := range []string{"no known emergency number", "wrong or revoked key", "not verified", "no RTP port"} {
			p.AwaitAlarm(alarm)
		}
	})
}

func TestTheCallerIsToldOfHoldAndTransfer(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		_, _, terminal := office(s, "")
		call := terminal.Connect()
		call.Hold(true)
		terminal.AwaitState(connection.Held)
		call.Hold(false)
		terminal.AwaitState(connection.Resumed)
		call.Progress(sip.Transferred)
		terminal.AwaitState(connection.Transferred)
	})
}

func TestTextAndKeysPassWithinACall(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		_, _, terminal := office(s, "")
		call := terminal.Connect()
		expect := func(want ...string) {
			t.Helper()
			s.Pass(0)
			s.Expect(slices.Equal(call.Received(), want), "the PSAP has %q, not %q", call.Received(), want)
		}
		terminal.SendInCall(connection.Message{Type: connection.Text, Text: "help\nsmoke"})
		expect("help")
		s.Pass(4 * time.Second) // A pause ends the line, since the caller may not get as far as Enter.
		expect("help", "smoke")
		call.UseRealTimeText()
		terminal.SendInCall(connection.Message{Type: connection.Text, Text: "fi"})
		terminal.SendInCall(connection.Message{Type: connection.Digits, Text: "5"})
		expect("help", "smoke", "fi", "5")

		call.Type("where")
		s.Expect(terminal.Await(connection.Text).Text == "where", "real-time text did not arrive")
		call.Message("stay there")
		s.Expect(terminal.Await(connection.Text).Whole, "a message did not arrive whole")
		call.Press('9')
		s.Expect(terminal.Await(connection.Digits).Text == "9", "a key did not arrive")
	})
}

func TestATextAndASensorsAlertGoInPlaceOfACall(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		for kind, post := range map[calllog.Kind]connection.Message{calllog.Text: {Text: "help"}, calllog.Report: {Event: "smoke"}} {
			post.Type, post.Target = connection.Post, "fire"
			terminal.Request(post)
			got := s.PSAP.AwaitCall()
			s.Expect(got.Text == post.Text+post.Event && got.Emergency.Service == "urn:service:sos.fire", "the PSAP got %q for %s", got.Text, got.Emergency.Service)
			got.Answer()
			expectEnd(s, terminal, connection.Delivered)
			s.Expect(record(s, p, kind).Outcome == "delivered", "the %s was not recorded as delivered", kind)
		}
	})
}

func TestATestCallIsEchoedAndNeverReachesThePSAP(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		s.PSAP.SetDown(true)
		terminal.Dial("test.sos")
		told := terminal.Await(connection.Proceeding)
		s.Expect(told.PSAP == ponatest.Route && told.Place != "" && told.Text != "", "the tester was told %+v", told)
		s.Await("the speech is echoed", func() bool { return terminal.Heard() > 3 })
		s.Pass(time.Minute)
		expectEnd(s, terminal, connection.HungUp)
		s.Expect(s.PSAP.Calls() == 0 && p.Count("tests_placed") == 1, "the test was placed as a call")
	})
}

func TestATestCallTakesOnlyTheTestRoute(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		_, _, terminal := office(s, `test = ["sip:echo@192.0.2.201"]`)
		terminal.Dial("test.sos")
		call := s.PSAP.AwaitCall()
		s.Expect(len(call.Routes) == 1 && call.Routes[0].String() == "sip:echo@192.0.2.201", "the test may take %v", call.Routes)
		call.HangUp()
		expectEnd(s, terminal, connection.Unreachable)
	})
}

func TestAMoveInACallUpdatesTheLocation(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		call := terminal.Connect()
		terminal.Move(s.Relay(p, 415), 415)
		terminal.ExpectSpeech(call)
		moves := call.Moves()
		s.Expect(len(moves) == 1 && moves[0].Place.Room == "415", "the PSAP was told %+v", moves)
		presence, found := s.PSAP.Presence(p, call.Emergency.LocationToken)
		s.Expect(found && presence.Place.Room == "415", "the location URI gives %+v", presence)
		r := record(s, p, calllog.Call)
		s.Expect(r.Moves == 1 && r.Location.Room == "415", "the record is %+v", r)
	})
}

func TestACallBeyondTheLimitIsQueuedUntilASlotIsFree(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, relay, first := office(s, "[limits]\ncalls = 1")
		call := first.Connect()
		leaves, vanishes, stays := relay.Terminal(302), relay.Terminal(302), relay.Terminal(302)
		for _, terminal := range []*ponatest.Terminal{leaves, vanishes, stays} {
			terminal.Dial("112")
			terminal.AwaitState(connection.Waiting)
		}
		p.AwaitAlarm("have had to wait")
		leaves.HangUp()
		vanishes.Unplug()
		s.Pass(10 * time.Minute)
		s.Expect(s.PSAP.Calls() == 1 && !stays.Has(connection.End), "a queued call was placed or refused")

		stays.Send(connection.Message{Type: connection.AskRoom})
		s.Pass(time.Second)
		call.HangUp()
		next := s.PSAP.AwaitCall()
		s.Expect(next.Emergency.Terminal == stays.MAC(), "the slot went to %s", next.Emergency.Terminal)
		s.Expect(!stays.Has(connection.Room), "a full PONA offered a slot")
		next.HangUp()
		s.Pass(time.Minute)
		s.Expect(s.PSAP.Calls() == 2, "a caller who had left was put through")
		leaves.Send(connection.Message{Type: connection.AskRoom})
		leaves.Await(connection.Room)
	})
}

func TestARealCallTakesTheSlotOfATest(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		_, relay, tester := office(s, "[limits]\ncalls = 1")
		tester.Dial("test.sos")
		tester.Await(connection.Answer)
		relay.Terminal(302).Connect()
		expectEnd(s, tester, connection.Busy)
	})
}

func TestThePONAEndsWithItsNodesError(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		call, broken := terminal.Connect(), errors.New("netlink is gone")
		p.Faults.NodeFails <- broken
		err := p.AwaitExit()
		s.Expect(errors.Is(err, broken), "the PONA ended with %v", err)
		p.Start()
		terminal.ExpectSpeech(call)
	})
}

func TestTheCallerIsToldWhenATextDoesNotGetThrough(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		terminal.Connect().Forget()
		for range 2 {
			terminal.SendInCall(connection.Message{Type: connection.Text, Text: "help", Whole: true})
			terminal.AwaitState(connection.TextFailed)
		}
		s.Expect(p.Count("texts_failed") == 2, "%d failures were counted", p.Count("texts_failed"))
	})
}

func TestANewCallReplacesTheOldAndARepeatedOneDoesNotRingAgain(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		_, _, terminal := office(s, "")
		first := terminal.Connect()
		second := terminal.Connect()
		first.AwaitEnd()
		second.HangUp()
		ended := terminal.Await(connection.End)
		terminal.Send(connection.Message{Type: connection.Call, CallID: ended.CallID, Target: "112"})
		expectEnd(s, terminal, connection.HungUp)
		s.Expect(s.PSAP.Calls() == 2, "a call that had ended was placed again")
	})
}
