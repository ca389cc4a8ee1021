package soscmd

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/util/nowait"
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
	captured   chan *packet
	speaker    *audio.Speaker
	reportOnce sync.Once
}

// openSound always returns a usable sound. The error says which file it had to leave out.
func openSound(play, record string, log *slog.Logger) (s *sound, unusable error) {
	s = &sound{log: log}
	if play != "" {
		if file, err := audio.ReadWAV(play); err != nil {
			unusable = fmt.Errorf("--play: %w", err)
		} else {
			s.file = slices.Concat(file, []int16{0}) // not nil, even if it is empty
		}
	}
	if sameFile(play, record) {
		return s, errors.Join(unusable, fmt.Errorf("--record would overwrite %s, which is to be played", play))
	} else if record != "" {
		var err error
		s.recorder, err = audio.CreateWAV(record)
		if err != nil {
			log.Error("calling without a recording", "error", err)
		}
	}
	return s, unusable
}

// logFailure logs a short error. The output of the sound programs is logged only with --verbose, to keep it off a
// caller's screen.
func (s *sound) logFailure(what string, err error) {
	s.log.Error(what, "error", audio.Brief(err))
	s.log.Debug("the sound failed", "error", err)
}

func sameFile(a, b string) bool {
	first, err := os.Stat(a)
	second, otherErr := os.Stat(b)
	return err == nil && otherErr == nil && os.SameFile(first, second)
}

// openDevices opens the speaker and the microphone, unless files stand in for them.
func (s *sound) openDevices() {
	s.openSpeaker()
	if s.file != nil || s.microphone != nil {
		return
	}
	microphone, err := audio.OpenMicrophone(nil)
	if err != nil {
		s.logFailure("THE OTHER SIDE CANNOT HEAR YOU", err)
		return
	}
	captured := make(chan *packet, microphoneBacklog)
	s.microphone, s.captured = microphone, captured
	go s.capture(microphone, captured)
}

func (s *sound) capture(microphone *audio.Microphone, captured chan<- *packet) {
	for {
		p := new(packet)
		if err := microphone.Read(p[:]); errors.Is(err, os.ErrClosed) {
			return
		} else if err != nil {
			s.logFailure("THE OTHER SIDE CANNOT HEAR YOU", err)
			return
		}
		nowait.Send(captured, p)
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
		s.reportOnce.Do(func() { s.logFailure("you cannot hear the other side", err) })
	}
}

func (s *sound) ring() {
	s.openSpeaker()
	s.ringing = append(audio.Tone(880, time.Second), audio.Tone(0, 2*time.Second)...)
}

func (s *sound) talk() {
	s.openDevices()
	s.playing, s.ringing = s.file, nil
}

// nextPacket returns the next 20 ms to send. While a callback rings, it also plays 20 ms of the ringing tone.
func (s *sound) nextPacket() *packet {
	p := new(packet)
	if s.ringing != nil && s.speaker != nil {
		s.report(s.speaker.Write(s.ringing[:len(p)]))
		s.ringing = s.ringing[len(p):]
		if len(s.ringing) < len(p) {
			s.ring()
		}
	}
	select {
	case p = <-s.captured:
	default:
		s.playing = s.playing[copy(p[:], s.playing):]
	}
	return p
}

func (s *sound) play(samples []int16) {
	if s.recorder != nil {
		s.report(s.recorder.Write(samples))
	} else if s.speaker != nil {
		s.report(s.speaker.Write(samples))
	}
}

// closeDevices closes the speaker and the microphone. Their errors no longer matter.
func (s *sound) closeDevices() {
	if s.microphone != nil {
		_ = s.microphone.Close()
	}
	if s.speaker != nil {
		_ = s.speaker.Close()
	}
	s.playing, s.ringing, s.microphone, s.captured, s.speaker = nil, nil, nil, nil, nil
}

func (s *sound) close() error {
	s.closeDevices()
	if s.recorder != nil {
		return s.recorder.Close()
	}
	return nil
}
