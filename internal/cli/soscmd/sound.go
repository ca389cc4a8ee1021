package soscmd

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/voip/audio"
	"github.com/emsvc/emsvc/terminal"
)

type packet = [terminal.PacketSamples]int16

// microphoneBacklog absorbs the bursts of a recorder, and bounds the delay that they add.
const microphoneBacklog = 8

// sound is where audio comes from and goes to: files, or the devices, which are
// open only during a call. A device that fails is reported once and leaves silence.
type sound struct {
	log      *slog.Logger
	file     []int16 // nil for the microphone
	recorder *audio.Recorder

	playing    []int16 // the rest of the file
	ringing    []int16 // the rest of the ring, if it rings
	microphone *audio.Microphone
	spoken     chan *packet
	speaker    *audio.Speaker
	mute       sync.Once
}

// openSound goes on without what it cannot use, and returns why.
func openSound(play, record string, log *slog.Logger) (s *sound, mistake error) {
	s = &sound{log: log}
	if play != "" {
		if file, err := audio.ReadWAV(play); err != nil {
			mistake = fmt.Errorf("--play: %w", err)
		} else {
			s.file = slices.Concat(file, []int16{0}) // not nil, even if it is empty
		}
	}
	if sameFile(play, record) {
		return s, errors.Join(mistake, fmt.Errorf("--record would overwrite %s, which is to be played", play))
	} else if record != "" {
		var err error
		if s.recorder, err = audio.CreateWAV(record); err != nil {
			log.Error("calling without a recording", "error", err)
		}
	}
	return s, mistake
}

// complain keeps what the sound programs said off a caller's screen.
func (s *sound) complain(what string, err error) {
	s.log.Error(what, "error", audio.Brief(err))
	s.log.Debug("the sound failed", "error", err)
}

func sameFile(a, b string) bool {
	first, err := os.Stat(a)
	second, otherErr := os.Stat(b)
	return err == nil && otherErr == nil && os.SameFile(first, second)
}

// wake opens the devices.
func (s *sound) wake() {
	s.openSpeaker()
	if s.file != nil || s.microphone != nil {
		return
	}
	microphone, err := audio.OpenMicrophone(nil)
	if err != nil {
		s.complain("THE OTHER SIDE CANNOT HEAR YOU", err)
		return
	}
	spoken := make(chan *packet, microphoneBacklog)
	s.microphone, s.spoken = microphone, spoken
	go s.capture(microphone, spoken)
}

func (s *sound) capture(microphone *audio.Microphone, spoken chan<- *packet) {
	for {
		p := new(packet)
		if err := microphone.Read(p[:]); errors.Is(err, os.ErrClosed) {
			return
		} else if err != nil {
			s.complain("THE OTHER SIDE CANNOT HEAR YOU", err)
			return
		}
		select {
		case spoken <- p:
		default:
		}
	}
}

func (s *sound) openSpeaker() {
	if s.recorder == nil && s.speaker == nil {
		var err error
		s.speaker, err = audio.OpenSpeaker(nil)
		s.report(err)
	}
}

func (s *sound) report(err error) {
	if err != nil {
		s.mute.Do(func() { s.complain("you cannot hear the other side", err) })
	}
}

func (s *sound) ring() {
	s.openSpeaker()
	s.ringing = append(audio.Tone(880, time.Second), audio.Tone(0, 2*time.Second)...)
}

func (s *sound) talk() {
	s.wake()
	s.playing, s.ringing = s.file, nil
}

// say returns the next 20 ms to send, and rings for as long.
func (s *sound) say() *packet {
	p := new(packet)
	if s.ringing != nil && s.speaker != nil {
		s.report(s.speaker.Write(s.ringing[:len(p)]))
		if s.ringing = s.ringing[len(p):]; len(s.ringing) < len(p) {
			s.ring()
		}
	}
	select {
	case p = <-s.spoken:
	default:
		s.playing = s.playing[copy(p[:], s.playing):]
	}
	return p
}

func (s *sound) hear(samples []int16) {
	if s.recorder != nil {
		s.report(s.recorder.Write(samples))
	} else if s.speaker != nil {
		s.report(s.speaker.Write(samples))
	}
}

// rest closes the devices. How they end is of no more interest.
func (s *sound) rest() {
	if s.microphone != nil {
		_ = s.microphone.Close()
	}
	if s.speaker != nil {
		_ = s.speaker.Close()
	}
	s.playing, s.ringing, s.microphone, s.spoken, s.speaker = nil, nil, nil, nil, nil
}

func (s *sound) close() error {
	if s.rest(); s.recorder != nil {
		return s.recorder.Close()
	}
	return nil
}
