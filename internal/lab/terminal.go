package lab

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/voip/audio"
	"github.com/emsvc/emsvc/terminal"
)

// These are the frequencies, in hertz, of the tones that stand in for the two voices.
const (
	CallerPitch = 440
	PSAPPitch   = 1000
)

// Phone is one run of sos.
type Phone struct {
	*Process
	recording string
	keyboard  io.Writer
	awaited   int // awaited counts the events that Await has consumed.
}

// SOS starts sos on a host. It plays a tone at [CallerPitch], and records what it receives.
func (h *Host) SOS(args ...string) *Phone {
	voice, recording := h.File("voice.wav"), h.File(fmt.Sprintf("heard-%d.wav", len(h.site.processes)))
	Must(audio.WriteWAV(voice, audio.Tone(CallerPitch, waitTimeout)))
	args = append(args, "--json", "--state-dir", h.File("sos"), "--play", voice, "--record", recording)
	cmd := h.site.launch("sos", args...)
	keyboard := must(cmd.StdinPipe())
	return &Phone{Process: h.StartCommand(cmd), recording: recording, keyboard: keyboard}
}

// Type types on the phone's keyboard.
func (p *Phone) Type(keys string) { must(io.WriteString(p.keyboard, keys)) }

// Events returns the events that the phone has printed so far.
func (p *Phone) Events() (events []terminal.Event) {
	for line := range strings.Lines(p.Output()) {
		if strings.HasSuffix(line, "\n") {
			var event terminal.Event
			Must(json.Unmarshal([]byte(line), &event))
			events = append(events, event)
		}
	}
	return events
}

// Await waits for the next event of a kind, and skips events of other kinds.
func (p *Phone) Await(kind terminal.Kind) (event terminal.Event) {
	p.site.Await(fmt.Sprintf("%s tells %q", p.name, kind), func() bool {
		running := p.Running()
		for _, event = range p.Events()[p.awaited:] {
			p.awaited++
			if event.Kind == kind {
				return true
			}
		}
		Expect(running, "%s exited without telling %q", p.name, kind)
		return false
	})
	return event
}

// Heard returns the recording of a phone that has exited.
func (p *Phone) Heard() []int16 { return must(audio.ReadWAV(p.recording)) }

// ExpectVoice checks that samples are a clean tone, and returns how long it lasts.
func ExpectVoice(who string, samples []int16, pitch float64) time.Duration {
	const rate, least = 8000, 100 * time.Millisecond
	length := time.Duration(len(samples)) * time.Second / rate
	Expect(length >= least, "%s heard only %v", who, length)
	share := audio.Share(samples, pitch)
	Expect(share > 0.9, "only %.0f%% of what %s heard is the %v Hz that was said", 100*share, who, pitch)
	return length
}
