package lab

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"
)

// Scenario is one demonstration that emsvc-lab can run.
type Scenario struct {
	Name    string `json:"name"`
	Summary string `json:"summary"`
	// Play runs the scenario. It checks each step that it prints, and fails through [Must].
	Play func(*Site, *Transcript) `json:"-"`
}

// Scenarios returns every scenario.
func Scenarios() []Scenario {
	return []Scenario{
		{"call", "a terminal with no IP address dials 112 across two relays, and is called back", playCall},
		{"callback", "a PSAP reaches a caller who has moved and rebooted, by number too, and the PONA is killed in mid-call", playCallback},
		{"failover", "a call goes on while its uplink is unplugged, dies silently, and loses its daemon", playFailover},
		{"handover", "a call goes on while its terminal roams, changes between Wi-Fi and a cable, and changes its MAC", playHandover},
		{"cluster", "a PONA dies in mid-call and another takes the call over; needs nats-server", playCluster},
		{"congestion", "a call crosses a link that is offered twice its rate, without priority and with it", playCongestion},
		{"spoof", "an intruder forges, copies and replays, and neither moves the caller nor takes the call", playSpoof},
		{"mismatch", "a relay says that it is in another city: the audit finds it, and a call still gets the right location", playMismatch},
		{"admission", "callers with no account or no credit get through 802.1X (needs FreeRADIUS and eapol_test)", playAdmission},
		{"admission-diameter", "the same over Diameter, with priority from a policy server (needs FreeRADIUS and eapol_test)", playAdmissionDiameter},
		{"text", "a caller who cannot speak types, and the call-taker reads it letter by letter", playText},
		{"sip-phone", "an ordinary SIP phone dials 911, is carried to another room, and is called back", playSIPPhone},
		{"alert", "a warning reaches the devices in its area, also one that joins while the uplink is dead, and is cancelled", playAlert},
		{"test-call", "a test shows where a real call would go, reaches no PSAP, and gives up its call slot to a real call", playTestCall},
	}
}

// Transcript prints the steps of a scenario as they happen.
type Transcript struct {
	out     io.Writer
	json    bool
	started time.Time

	// OnSlow, if set, is called for a real-time limit that was exceeded, and the scenario goes on.
	// Tests set it, because a stalled machine exceeds any such limit.
	OnSlow func(format string, details ...any)
}

// NewTranscript starts a transcript, as text or as lines of JSON.
func NewTranscript(out io.Writer, asJSON bool) *Transcript {
	return &Transcript{out: out, json: asJSON, started: time.Now()}
}

// Step prints one step.
func (s *Transcript) Step(format string, details ...any) {
	s.StepWithDetail(fmt.Sprintf(format, details...), "")
}

// StepWithDetail prints one step, followed by the evidence for it.
func (s *Transcript) StepWithDetail(step, evidence string) {
	seconds := time.Since(s.started).Round(time.Millisecond).Seconds()
	if s.json {
		Must(json.NewEncoder(s.out).Encode(struct {
			Seconds  float64 `json:"seconds"`
			Step     string  `json:"step"`
			Evidence string  `json:"evidence,omitempty"`
		}{seconds, step, evidence}))
		return
	}
	text := fmt.Sprintf("%6.2fs  %s\n", seconds, step)
	for line := range strings.Lines(evidence) {
		text += strings.TrimRight("           "+line, " \r\n") + "\n"
	}
	must(io.WriteString(s.out, text))
}

// expectFast is [Expect] for a limit on real time. See [Transcript.OnSlow].
func (s *Transcript) expectFast(holds bool, otherwise string, details ...any) {
	if !holds && s.OnSlow != nil {
		s.OnSlow(otherwise, details...)
		return
	}
	Expect(holds, otherwise, details...)
}
