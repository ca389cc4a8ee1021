package pona_test

import (
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/test/ponatest"
)

// expectSpeechWithin checks, on the simulated clock, how soon speech passes both ways after an event.
func expectSpeechWithin(s *ponatest.Site, limit time.Duration, terminal *ponatest.Terminal, call *ponatest.Call, event func()) {
	s.T.Helper()
	began := time.Now()
	event()
	terminal.ExpectSpeech(call)
	took := time.Since(began)
	s.T.Logf("speech was back after %v", took)
	s.Expect(took <= limit, "that is more than %v", limit)
}

func TestSpeechResumesWithinASecondOfARestart(t *testing.T) {
	for name, stop := range map[string]func(*ponatest.PONA){"stopped": (*ponatest.PONA).Stop, "killed": (*ponatest.PONA).Kill} {
		t.Run(name, func(t *testing.T) {
			ponatest.Run(t, func(s *ponatest.Site) {
				p, _, terminal := office(s, "")
				call := terminal.Connect()
				expectSpeechWithin(s, time.Second, terminal, call, func() {
					stop(p)
					p.Start()
				})
			})
		})
	}
}

// A relay needs up to 1.6 s to leave a dead PONA. This limit keeps the whole takeover within 3 s.
func TestSpeechResumesSoonAfterARelayReroutesToAnotherPONA(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		first, second, relay, terminal := twins(s)
		call := terminal.Connect()
		expectSpeechWithin(s, 1400*time.Millisecond, terminal, call, func() {
			first.Kill()
			relay.Reroute(second)
		})
		s.Expect(call.With() == second, "the call was not taken over")
	})
}
