package soscmd

import (
	"errors"
	"os"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/terminal"
)

const packetTime = 20 * time.Millisecond

// session connects a terminal to the screen, the keyboard and the sound devices. One goroutine uses it.
type session struct {
	env         *cli.Env
	terminal    *terminal.Terminal
	sound       *sound
	video       *video
	screen      screen
	alertHook   *alertHook
	hangUpAfter time.Duration
	keysToPress string

	keys                      <-chan string
	isKeyboard                bool   // the keys come from a keyboard whose echo is off
	findWiFi, leaveWiFi       func() // either may be nil
	restoreKeyboard           func()
	packets                   <-chan time.Time // while there is a call
	hangup                    <-chan time.Time
	inCall, ringing, textOnly bool
}

// after is like time.After, but zero means never.
func after(d time.Duration) <-chan time.Time {
	if d <= 0 {
		return nil
	}
	return time.After(d)
}

var errInterrupted = errors.New("interrupted")

// awaitCallbacks takes callbacks until the deadline. A callback that is going on by then may finish.
func (s *session) awaitCallbacks(deadline <-chan time.Time) {
	for over := false; !over || s.inCall; {
		_, err := s.next(deadline)
		if errors.Is(err, errInterrupted) || errors.Is(err, terminal.ErrClosed) {
			return
		}
		over = over || err != nil
	}
}

func (s *session) listen(duration time.Duration) {
	for deadline := after(duration); ; {
		if _, err := s.next(deadline); err != nil {
			return
		}
	}
}

// next carries audio, video and keys until an event comes, which it shows and returns. It returns an error at the
// deadline, at an interrupt, or if the terminal is closed.
func (s *session) next(deadline <-chan time.Time) (terminal.Event, error) {
	for {
		select {
		case event, open := <-s.terminal.Events():
			if !open {
				return terminal.Event{}, terminal.ErrClosed
			}
			s.follow(event)
			if event.Kind != terminal.PublicAlert { // An alert says nothing about the call.
				return event, nil
			}
		case samples := <-s.terminal.Audio():
			s.sound.play(samples)
		case <-s.packets:
			s.terminal.Speak(s.sound.nextPacket())
		case units := <-s.terminal.Video():
			s.video.recordUnits(units)
		case keys := <-s.keys:
			s.typed(keys)
		case <-s.hangup:
			s.terminal.Hangup()
		case <-deadline:
			return terminal.Event{}, os.ErrDeadlineExceeded
		case <-s.env.Context.Done():
			return terminal.Event{}, errInterrupted
		}
	}
}

// follow shows an event, and starts or stops the media as the event requires.
func (s *session) follow(event terminal.Event) {
	s.screen.show(event)
	s.alertHook.follow(event)
	switch event.Kind {
	case terminal.Calling:
		if !s.textOnly {
			s.packets = time.Tick(packetTime)
			s.sound.openDevices()
		}
	case terminal.Callback:
		s.packets = time.Tick(packetTime)
		s.inCall, s.ringing = true, !s.screen.autoAnswer
		s.sound.ring()
		if !s.ringing {
			s.terminal.Answer()
		}
	case terminal.Answered:
		s.hangup = after(s.hangUpAfter)
		s.sound.talk()
		s.video.follow(s.terminal, event.Video)
		if s.keysToPress != "" {
			_ = s.terminal.Press(s.keysToPress) // It fails only if the call is over.
			s.keysToPress = ""
		}
	case terminal.Media:
		s.video.follow(s.terminal, event.Video)
	case terminal.Ended:
		s.packets, s.hangup, s.inCall, s.ringing = nil, nil, false, false
		s.video.follow(s.terminal, false)
		s.drain()
		s.sound.closeDevices()
	}
}

// drain takes the audio and video that came before the end.
func (s *session) drain() {
	for len(s.terminal.Audio()) > 0 {
		s.sound.play(<-s.terminal.Audio())
	}
	for len(s.terminal.Video()) > 0 {
		s.video.recordUnits(<-s.terminal.Video())
	}
}

func (s *session) close() error {
	s.restoreKeyboard()
	s.video.follow(s.terminal, false)
	err := s.terminal.Close()
	if s.leaveWiFi != nil {
		s.leaveWiFi()
	}
	for event := range s.terminal.Events() { // Close has closed the channel.
		s.screen.show(event)
	}
	s.drain()
	s.alertHook.stop()
	return errors.Join(err, s.sound.close(), s.video.close())
}

// typed takes keystrokes. Enter answers a ringing callback, and during a call they are sent as text.
func (s *session) typed(keys string) {
	text := keystrokes(keys)
	if s.ringing {
		var entered bool
		_, text, entered = strings.Cut(text, "\n")
		if entered {
			s.ringing = false
			s.terminal.Answer()
		}
	}
	if text == "" || !s.inCall {
		return
	}
	if err := s.terminal.Type(text); err != nil {
		s.env.Log.Error("your text was not sent", "error", err)
	} else if s.isKeyboard && !s.env.JSON {
		s.screen.typing(ownPrompt, text)
	}
}
