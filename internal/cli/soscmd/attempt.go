package soscmd

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/emsvc/emsvc/internal/ecrit/dialplan"
	"github.com/emsvc/emsvc/terminal"
)

// worryAfter is when a caller is told that nothing has answered so far.
const worryAfter = 3 * time.Second

// waits are how long to wait for each thing. Zero is for ever, except for a callback, where nil is.
type waits struct {
	network, delivery time.Duration
	callback          *time.Duration
}

func (s *session) call(request terminal.Request, limits waits) error {
	if err := s.terminal.Call(request); err != nil {
		return err
	}
	if s.findWiFi != nil {
		s.findWiFi()
	}
	s.inCall, s.voiceless, s.screen.test = true, request.Text != "" || request.Alert != nil, dialplan.IsTest(request.Dial)
	if err := s.attempt(limits); err != nil {
		s.screen.failed = true
		return s.failure(err)
	}
	if s.screen.test || s.inCall { // or interrupted
		return nil
	}
	wait := time.Until(s.terminal.CallbackUntil())
	if limits.callback != nil {
		wait = *limits.callback
	}
	if wait > 0 {
		s.env.Log.Info("waiting for a callback; Ctrl-C stops", "until", time.Now().Add(wait).Format(time.TimeOnly))
		s.awaitCallbacks(time.After(wait))
	}
	return nil
}

// attempt follows a call to its end, and fails unless it was answered or delivered.
func (s *session) attempt(limits waits) error {
	worry := "no emergency network answers so far; still trying"
	if !s.screen.test {
		worry += ". IF YOU CAN, CALL FOR HELP ANOTHER WAY TOO"
	}
	worrying := time.AfterFunc(worryAfter, func() { s.env.Log.Warn(worry) })
	defer worrying.Stop()
	undelivered := after(limits.delivery)
	giveUp, late := undelivered, fmt.Errorf("no emergency network took it within %v", limits.delivery)
	if limits.network > 0 && (limits.delivery <= 0 || limits.network < limits.delivery) {
		giveUp, late = after(limits.network), fmt.Errorf("no emergency network took it within %v", limits.network)
	}
	for answered := false; s.inCall; {
		event, err := s.next(giveUp)
		switch {
		case err != nil && answered:
			return nil
		case errors.Is(err, os.ErrDeadlineExceeded):
			return late
		case err != nil:
			return err
		case event.Kind == terminal.Ended && !answered && event.Reason != terminal.Delivered:
			return fmt.Errorf("it ended as %s", event.Reason)
		}
		worrying.Stop()
		giveUp, late = undelivered, fmt.Errorf("no emergency centre confirmed it within %v", limits.delivery)
		answered = answered || event.Kind == terminal.Answered
	}
	return nil
}

func (s *session) failure(cause error) error {
	what := "the call was not answered"
	switch {
	case s.screen.test:
		return fmt.Errorf("the test failed: %w", cause)
	case s.voiceless:
		what = "the message was not delivered"
	}
	if errors.Is(cause, errInterrupted) {
		return fmt.Errorf("%s: %w", what, cause)
	}
	return fmt.Errorf("%s: %w. CALL FOR HELP ANOTHER WAY", what, cause)
}
