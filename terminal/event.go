package terminal

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/ecrit/dialplan"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/location"
)

// The limits that keep a call's set-up within one frame.
const (
	maxNumberDigits = 15
	maxLanguages    = 8
	maxLanguageSize = 24
)

const maxEventSize = 255

// Request is a call to make. Only Dial is required. The PSAP is given the rest as self-reported and unverified.
type Request struct {
	// Dial is any country's emergency number, or a service such as "fire". "test" makes a test call. Anything that is not
	// a test places a real emergency call: see [Terminal.Call].
	Dial      string
	Number    string   // the caller's own, in E.164
	Languages []string // language tags, best first
	Position  location.Position
	// With Text or Alert there is no call: the PSAP gets a message, and may reply or call back.
	Text  string
	Alert *Alert
}

// Alert is a sensor's data-only call (RFC 8876), in the terms of CAP 1.2. [Request.Text] describes it further.
type Alert struct {
	Event              string // such as "Smoke detected"
	Category, Severity string // such as "Fire" and "Severe"
}

func clip(text string, size int) string { return strings.ToValidUTF8(text[:min(len(text), size)], "") }

// message returns the set-up message. It fails only for a dial string that cannot be meant as an emergency call. Any
// other invalid field is left out, so that the call goes on.
func (r Request) message() (connection.Message, error) {
	target, err := dialplan.Target(r.Dial)
	if err != nil {
		return connection.Message{}, fmt.Errorf("cannot call %q: %w", r.Dial, err)
	}
	m := connection.Message{Type: connection.Call, CallID: rand.Uint32(), Target: target, Text: clip(r.Text, MaxText)}
	if r.Alert != nil {
		m.Event = cmp.Or(clip(r.Alert.Event, maxEventSize), "Alarm")
		m.Category, m.Severity = clip(r.Alert.Category, maxLanguageSize), clip(r.Alert.Severity, maxLanguageSize)
	}
	if m.Text != "" || m.Event != "" {
		m.Type = connection.Post
	}
	number := strings.NewReplacer(" ", "", "-", "", "(", "", ")", "", ".", "").Replace(r.Number)
	if len(number) <= 1+maxNumberDigits {
		m.Number = number
	}
	for _, tag := range r.Languages {
		if len(tag) <= maxLanguageSize && len(m.Languages) < maxLanguages {
			m.Languages = append(m.Languages, tag)
		}
	}
	if (location.Location{Position: r.Position}).Check() == nil {
		m.Position = r.Position.LCI()
	}
	return m, nil
}

// Kind is the type of an [Event].
type Kind string

// The kinds of event. More may be added.
const (
	Calling  Kind = "calling"   // a PONA has the call, and is reaching a PSAP
	Ringing  Kind = "ringing"   // the call is ringing at the PSAP
	Answered Kind = "answered"  // a call or a callback has been answered
	Ended    Kind = "ended"     // a call or a callback is over, whether or not it was answered
	Callback Kind = "callback"  // a PSAP is ringing this terminal
	Text     Kind = "text"      // from the PSAP, in a call or after one
	Digits   Kind = "digits"    // DTMF from the PSAP
	Status   Kind = "status"    // something that the caller should know
	Media    Kind = "media"     // the call's codec or streams have changed
	KeyFrame Kind = "key-frame" // the PSAP needs a key frame to show the video
)

// moved is the status of a call that has gone over to another interface or node.
const moved = "moved"

// Reason is why a call ended.
type Reason string

// The reasons. More may be added.
const (
	HungUp       Reason = "hung-up"        // this terminal hung up
	RemoteHungUp Reason = "remote-hung-up" // the PSAP hung up
	Unreachable  Reason = "unreachable"    // no PSAP took a test; a real call is tried until it is hung up
	Delivered    Reason = "delivered"      // the PSAP has the message
	Displaced    Reason = "displaced"      // a real call needed the test's call slot
	Lost         Reason = "lost"           // the network fell silent
)

// Event is one step of a call or a callback.
type Event struct {
	Kind Kind      `json:"event"`
	Time time.Time `json:"time"`
	// Service, Interface and Node are set for Calling. The status "moved" has Interface and Node.
	Service   string    `json:"service,omitempty"`
	Interface string    `json:"interface,omitempty"`
	Node      chain.MAC `json:"node,omitzero"`
	// For a test, Calling also has the location and the PSAP that a real call would get. Like Text, these come from the
	// network and are not checked.
	Test     bool   `json:"test,omitempty"`
	Location string `json:"location,omitempty"`
	PSAP     string `json:"psap,omitempty"`
	// Warnings are why a real call would go badly.
	Warnings []string `json:"warnings,omitempty"`
	// Codec, RealTimeText and Video are set for Answered and Media. Codec is empty for G.711.
	Codec        string `json:"codec,omitempty"`
	RealTimeText bool   `json:"real_time_text,omitempty"`
	Video        bool   `json:"video,omitempty"`
	// Text is set for Text and Digits. Unless Whole is set, it holds keystrokes as [Terminal.Type] takes them.
	Text  string `json:"text,omitempty"`
	Whole bool   `json:"whole,omitempty"`
	// Status is waiting, queued, rerouting, retrying, held, resumed, transferring, transferred, transfer-failed, text-failed or moved.
	Status string `json:"status,omitempty"`
	// Reason is set for Ended.
	Reason Reason `json:"reason,omitempty"`
	// Notice is set for PublicAlert, and is nil for the other kinds.
	*Notice
}
