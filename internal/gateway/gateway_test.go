package gateway

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/terminal"
)

func inSite(t *testing.T, scenario func(*testing.T, *site)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { scenario(t, newSite(t, t.TempDir())) })
}

func TestACallAndItsCallback(t *testing.T) {
	inSite(t, func(t *testing.T, s *site) {
		phone, psap := s.dial(1)
		psap.expect(t, "call test.sos")
		if got := psap.phone; got.Phone.MAC != (chain.MAC{2, 0, 0, 0, 0, 1}) || got.Links[0].Port != phonePort {
			t.Errorf("the terminal calls for %+v", got)
		}
		s.expectStates(t, dialling)
		psap.emit(terminal.Calling, terminal.Ringing, terminal.Answered)
		phone.expect(t, "ringing", "answer")
		s.expectStates(t, inCall)

		psap.packets <- []byte("down")
		phone.expect(t, "play down")
		psap.events <- terminal.Event{Kind: terminal.Text, Text: "where?\n"}
		phone.expect(t, "text in the call: where?")
		phone.call.SendPacket([]byte("up"))
		phone.hungUp <- struct{}{}
		psap.expect(t, "packet up", "hangup")
		phone.expect(t, "hangup", "close media")
		s.expectStates(t, awaitingCallback)

		psap.emit(terminal.Callback)
		psap.expect(t, "answer")
		s.expectStates(t, inCall)
		psap.emit(terminal.Ended)
		phone.expect(t, "callback", "hangup", "close media")

		time.Sleep(callbackWindow + minLinger)
		psap.expect(t, "close")
		s.expectStates(t)
		if left, _ := os.ReadDir(s.linesDir()); len(left) > 0 {
			t.Errorf("%v is left on disk", left)
		}
	})
}

func TestACallWithoutAPONAIsHandedBack(t *testing.T) {
	inSite(t, func(t *testing.T, s *site) {
		phone, psap := s.dial(1)
		time.Sleep(testTimeout)
		psap.expect(t, "call test.sos", "hangup")
		phone.expect(t, "close media")
		s.expectAlarm(t, "a call found no PONA")
	})
}

func TestACallThatAPONAHasTakenWaitsAndKeepsRinging(t *testing.T) {
	inSite(t, func(t *testing.T, s *site) {
		phone, psap := s.dial(1)
		psap.emit(terminal.Calling)
		time.Sleep(2 * ringInterval)
		phone.expect(t, "ringing", "ringing")
		s.expectStates(t, dialling)
	})
}

func TestThePhoneStopsRingingWhenThePSAPGivesUp(t *testing.T) {
	inSite(t, func(t *testing.T, s *site) {
		phone, psap := s.connect(1)
		phone.ignoresCallback = true
		psap.emit(terminal.Ended, terminal.Callback)
		s.expectStates(t, ringingPhone)
		psap.emit(terminal.Ended)
		s.expectStates(t, awaitingCallback)
		psap.expect(t)
	})
}

func TestTextResults(t *testing.T) {
	calling := terminal.Event{Kind: terminal.Calling}
	for name, test := range map[string]struct {
		events  []terminal.Event
		want    TextResult
		toPhone []string
	}{
		"delivered":  {[]terminal.Event{calling, {Kind: terminal.Ended, Reason: terminal.Delivered}}, TextDelivered, nil},
		"no PONA":    {nil, TextRefused, nil},
		"never read": {[]terminal.Event{calling}, TextAccepted, []string{"text: " + lostTextNotice}},
	} {
		t.Run(name, func(t *testing.T) {
			inSite(t, func(t *testing.T, s *site) {
				result := make(chan TextResult)
				go func() { result <- s.SendText(callerAt(1), "help") }()
				psap := <-s.terminals
				psap.expect(t, "call test.sos help")
				s.expectStates(t, sendingText)
				for _, event := range test.events {
					psap.events <- event
				}
				if got := <-result; got != test.want {
					t.Errorf("the result is %v, want %v", got, test.want)
				}
				time.Sleep(deliveryTimeout)
				s.phones[1].expect(t, test.toPhone...)
			})
		})
	}
}

func TestATextGoesIntoItsPhonesCallAndAnEmptyOneNowhere(t *testing.T) {
	inSite(t, func(t *testing.T, s *site) {
		_, psap := s.connect(1)
		if text, empty := s.SendText(callerAt(1), "help"), s.SendText(callerAt(1), " "); text != TextAccepted || empty != TextEmpty {
			t.Errorf("the results are %v and %v", text, empty)
		}
		psap.expect(t, "send help")
		s.expectStates(t, inCall)
	})
}

func TestAdmit(t *testing.T) {
	inSite(t, func(t *testing.T, s *site) {
		private, public := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("192.0.2.1")
		for _, row := range []struct {
			dialled string
			from    netip.Addr
			want    error
		}{{"933", private, nil}, {"4301", private, ErrNotEmergency}, {"933", public, ErrUnknownSource}} {
			if _, err := s.Admit(row.dialled, row.from); !errors.Is(err, row.want) {
				t.Errorf("%s from %s: got %v, want %v", row.dialled, row.from, err, row.want)
			}
		}
	})
}

func TestAPanicEndsOnlyItsOwnCall(t *testing.T) {
	for name, crash := range map[string]func(*site) (*fakePhone, *fakeTerminal){
		"before the answer": func(s *site) (*fakePhone, *fakeTerminal) {
			phone, psap := s.dial(2)
			psap.take()
			phone.breakAt("ringing")
			psap.emit(terminal.Ringing)
			return phone, psap
		},
		"in the call": func(s *site) (*fakePhone, *fakeTerminal) {
			phone, psap := s.connect(2)
			phone.breakAt("play x")
			psap.packets <- []byte("x")
			return phone, psap
		},
		"in a callback": func(s *site) (*fakePhone, *fakeTerminal) {
			phone, psap := s.connect(2)
			phone.breakAt("callback")
			psap.emit(terminal.Ended, terminal.Callback)
			return phone, psap
		},
	} {
		t.Run(name, func(t *testing.T) {
			inSite(t, func(t *testing.T, s *site) {
				otherPhone, otherPSAP := s.connect(1)
				phone, psap := crash(s)
				psap.expect(t, "hangup")
				if got := phone.take(); len(got) == 0 || got[len(got)-1] != "close media" {
					t.Errorf("the phone's media was left open: %q", got)
				}
				s.expectStates(t, inCall, awaitingCallback)
				s.expectAlarm(t, "has crashed")

				otherPSAP.packets <- []byte("x")
				otherPhone.expect(t, "play x")
				psap.emit(terminal.Callback)
				s.expectStates(t, inCall, inCall)
			})
		})
	}
}

func TestACrashedTerminalEndsOnlyItsOwnLine(t *testing.T) {
	inSite(t, func(t *testing.T, s *site) {
		s.connect(1)
		phone, psap := s.connect(2)
		close(psap.events)
		phone.expect(t, "hangup", "close media")
		psap.expect(t, "close")
		s.expectStates(t, inCall, awaitingCallback)
		s.expectAlarm(t, "has crashed")
	})
}

func TestACallerWhoseTerminalCrashedIsCalledBack(t *testing.T) {
	inSite(t, func(t *testing.T, s *site) {
		phone, psap := s.connect(1)
		dir := psap.dir
		for _, want := range []time.Duration{firstReopenPause, 2 * firstReopenPause} {
			close(psap.events)
			crashed := time.Now()
			psap = <-s.terminals
			if pause := time.Since(crashed); pause != want || psap.dir != dir {
				t.Errorf("after %v, want %v, a terminal opened %s, want %s", pause, want, psap.dir, dir)
			}
		}
		phone.take()
		psap.emit(terminal.Callback)
		phone.expect(t, "callback")
		s.expectStates(t, inCall)
	})
}

func TestACrashedLineIsLeftForTheNextGatewayIfThisOneStops(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		first := newSite(t, dir)
		_, psap := first.connect(1)
		close(psap.events)
		psap.expect(t, "close")
		testenv.Check(t, first.Close())
		first.expectStates(t)
		newSite(t, dir).expectStates(t, awaitingCallback)
	})
}

func TestAFailedTaskShowsInTheStatusAndStopsNoCall(t *testing.T) {
	inSite(t, func(t *testing.T, s *site) {
		s.connect(1)
		s.StartTasks(task.Task{Name: "feature", Run: func(context.Context) error { panic("a bug") }})
		s.expectAlarm(t, `task "feature" has crashed`)
		s.expectStates(t, inCall)
	})
}

func TestAFailedCriticalTaskEndsTheGatewayWithItsError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broken := errors.New("broken")
		s := newSite(t, t.TempDir(), task.Task{Name: "reader", Critical: true, Run: func(context.Context) error { return broken }})
		s.Run(t.Context())
		if err := s.Close(); !errors.Is(err, broken) {
			t.Errorf("Close returned %v", err)
		}
	})
}

func TestAStoppedGatewayHangsUpAndTheNextTakesTheCallback(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		first := newSite(t, dir)
		phone, psap := first.connect(1)
		testenv.Check(t, first.Close())
		phone.expect(t, "hangup", "close media")
		psap.expect(t, "hangup", "close")

		second := newSite(t, dir)
		second.Attach("another front", fakeFront{second})
		second.expectStates(t, awaitingCallback)
		(<-second.terminals).emit(terminal.Callback)
		second.phones[1].expect(t, "callback")
	})
}

// Every later release must read this as it stands.
const version1Caller = `{"format": "gateway caller", "version": 1, "data": {
	"target": "test.sos", "posted": true, "route": "direct", "peer": "10.0.0.1:5060", "transport": "udp", "users": ["desk"], "own": true}}`

func TestAVersion1CallerIsRestored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		line := filepath.Join(dir, "lines", "1-A")
		testenv.Check(t, os.MkdirAll(line, 0o700))
		testenv.Check(t, os.WriteFile(filepath.Join(line, callerFile), []byte(version1Caller), 0o600))
		lines := newSite(t, dir).openLines()
		if len(lines) != 1 {
			t.Fatalf("%d lines were restored", len(lines))
		}
		if c := lines[0].caller; !c.TextOnly || !c.Local || c.Route != Direct || c.Users[0] != "desk" {
			t.Errorf("the caller is %+v", c)
		}
	})
}
