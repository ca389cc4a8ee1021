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

// session joins a terminal to the screen, the keyboard and the sound.
type session struct {
	env      *cli.Env
	terminal *terminal.Terminal
	sound    *sound
	video    *video
	screen   screen
	siren    *siren
	talkFor  time.Duration
	press    string

	keys                       <-chan string
	live                       bool   // they come from a keyboard, which shows nothing itself
	findWiFi, leaveWiFi        func() // either may be nil
	restore                    func()
	packets                    <-chan time.Time // while there is a call
	hangup                     <-chan time.Time
	inCall, ringing, voiceless bool
}

// after is like time.After, but zero means never.
func after(d time.Duration) <-chan time.Time {
	if d <= 0 {
		return nil
	}
	return time.After(d)
}

var errInterrupted = errors.New("interrupted")

// awaitCallbacks lets a callback that is going on at the deadline finish.
func (s *session) awaitCallbacks(deadline <-chan time.Time) {
	for over := false; !over || s.inCall; {
		_, err := s.next(deadline)
		if errors.Is(err, errInterrupted) {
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

// next keeps the sound flowing until an event, which it shows and returns, or until the deadline or an interrupt.
func (s *session) next(deadline <-chan time.Time) (terminal.Event, error) {
	for {
		select {
		case event := <-s.terminal.Events():
			if s.follow(event); event.Kind != terminal.PublicAlert { // which says nothing of how a call is going
				return event, nil
			}
		case samples := <-s.terminal.Audio():
			s.sound.hear(samples)
		case <-s.packets:
			s.terminal.Speak(s.sound.say())
		case units := <-s.terminal.Video():
			s.video.see(units)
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

func (s *session) follow(event terminal.Event) {
	s.screen.show(event)
	s.siren.follow(event)
	switch event.Kind {
	case terminal.Calling:
		if !s.voiceless {
			s.packets = time.Tick(packetTime)
			s.sound.wake()
		}
	case terminal.Callback:
		s.packets, s.inCall, s.ringing = time.Tick(packetTime), true, !s.screen.autoAnswer
		if s.sound.ring(); !s.ringing {
			s.terminal.Answer()
		}
	case terminal.Answered:
		s.hangup = after(s.talkFor)
		s.sound.talk()
		if s.video.follow(s.terminal, event.Video); s.press != "" {
			_, s.press = s.terminal.Press(s.press), "" // it fails only if the call is over
		}
	case terminal.Media:
		s.video.follow(s.terminal, event.Video)
	case terminal.Ended:
		s.packets, s.hangup, s.inCall, s.ringing = nil, nil, false, false
		s.video.follow(s.terminal, false)
		s.drain()
		s.sound.rest()
	}
}

// drain takes the audio and video that came before the end.
func (s *session) drain() {
	for len(s.terminal.Audio()) > 0 {
		s.sound.hear(<-s.terminal.Audio())
	}
	for len(s.terminal.Video()) > 0 {
		s.video.see(<-s.terminal.Video())
	}
}

func (s *session) close() error {
	s.restore()
	s.video.follow(s.terminal, false)
	err := s.terminal.Close()
	if s.leaveWiFi != nil {
		s.leaveWiFi()
	}
	for len(s.terminal.Events()) > 0 {
		s.screen.show(<-s.terminal.Events())
	}
	s.drain()
	s.siren.stop()
	return errors.Join(err, s.sound.close(), s.video.close())
}

// typed answers a callback that rings, or else is text for the other side.
func (s *session) typed(keys string) {
	text := keystrokes(keys)
	if s.ringing {
		var entered bool
		if _, text, entered = strings.Cut(text, "\n"); entered {
			s.ringing = false
			s.terminal.Answer()
		}
	}
	if text == "" || !s.inCall {
		return
	}
	if err := s.terminal.Type(text); err != nil {
		s.env.Log.Error("your text was not sent", "error", err)
	} else if s.live && !s.env.JSON {
		s.screen.typing(ownPrompt, text)
	}
}
