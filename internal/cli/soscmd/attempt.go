package soscmd

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/emsvc/emsvc/internal/ecrit/dialplan"
	"github.com/emsvc/emsvc/terminal"
)

// warnAfter is how long a call may go without any answer before the caller is warned.
const warnAfter = 3 * time.Second

// timeouts say how long to wait for a network, for delivery and for a callback. Zero means no limit for the first two.
// A nil callback means for as long as one can come.
type timeouts struct {
	network, delivery time.Duration
	callback          *time.Duration
}

// call makes a call or sends a message, follows it to its end, and then waits for callbacks.
func (s *session) call(request terminal.Request, limits timeouts) error {
	if err := s.terminal.Call(request); err != nil {
		return err
	}
	if s.findWiFi != nil {
		s.findWiFi()
	}
	s.inCall = true
	s.textOnly = request.Text != "" || request.Alert != nil
	s.screen.test = dialplan.IsTest(request.Dial)
	if err := s.attempt(limits); err != nil {
		s.screen.failed = true
		return s.failure(err)
	}
	if s.screen.test || s.inCall { // A call that is still up here was interrupted.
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
func (s *session) attempt(limits timeouts) error {
	warning := "no emergency network answers so far; still trying"
	if !s.screen.test {
		warning += ". IF YOU CAN, CALL FOR HELP ANOTHER WAY TOO"
	}
	warningTimer := time.AfterFunc(warnAfter, func() { s.env.Log.Warn(warning) })
	defer warningTimer.Stop()
	undelivered := after(limits.delivery)
	giveUp, timeoutErr := undelivered, fmt.Errorf("no emergency network took it within %v", limits.delivery)
	if limits.network > 0 && (limits.delivery <= 0 || limits.network < limits.delivery) {
		giveUp, timeoutErr = after(limits.network), fmt.Errorf("no emergency network took it within %v", limits.network)
	}
	for answered := false; s.inCall; {
		event, err := s.next(giveUp)
		switch {
		case err != nil && answered:
			return nil
		case errors.Is(err, os.ErrDeadlineExceeded):
			return timeoutErr
		case err != nil:
			return err
		case event.Kind == terminal.Ended && !answered && event.Reason != terminal.Delivered:
			return fmt.Errorf("it ended as %s", event.Reason)
		}
		warningTimer.Stop()
		giveUp, timeoutErr = undelivered, fmt.Errorf("no emergency centre confirmed it within %v", limits.delivery)
		answered = answered || event.Kind == terminal.Answered
	}
	return nil
}

// failure words the error for a call that did not get through.
func (s *session) failure(cause error) error {
	what := "the call was not answered"
	switch {
	case s.screen.test:
		return fmt.Errorf("the test failed: %w", cause)
	case s.textOnly:
		what = "the message was not delivered"
	}
	if errors.Is(cause, errInterrupted) {
		return fmt.Errorf("%s: %w", what, cause)
	}
	return fmt.Errorf("%s: %w. CALL FOR HELP ANOTHER WAY", what, cause)
}
