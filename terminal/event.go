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

// Request is a call to make. Only Dial is needed; the PSAP is given the rest as the caller's own word.
type Request struct {
	// Dial is any country's emergency number, or a service such as "fire". "test" and 933 make a test.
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

// message fails only for what cannot be meant as an emergency call. Anything
// else that is wrong is left out, and the call goes on.
func (r Request) message() (connection.Message, error) {
	target, err := dialplan.Target(r.Dial)
	if err != nil {
		return connection.Message{}, fmt.Errorf("cannot call %q: %w", r.Dial, err)
	}
	m := connection.Message{Type: connection.Call, CallID: rand.Uint32(), Target: target, Text: clip(r.Text, MaxText)}
	if r.Alert != nil {
		m.Event, m.Category, m.Severity = cmp.Or(clip(r.Alert.Event, maxEventSize), "Alarm"), clip(r.Alert.Category, maxLanguageSize), clip(r.Alert.Severity, maxLanguageSize)
	}
	if m.Text != "" || m.Event != "" {
		m.Type = connection.Post
	}
	if number := strings.NewReplacer(" ", "", "-", "", "(", "", ")", "", ".", "").Replace(r.Number); len(number) <= 1+maxNumberDigits {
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

// Kind is what an event tells of.
type Kind string

// The kinds of event. More may be added.
const (
	Calling  Kind = "calling"   // a PONA has the call, and is reaching a PSAP
	Ringing  Kind = "ringing"   // at the PSAP
	Answered Kind = "answered"  // a call or a callback
	Ended    Kind = "ended"     // likewise, answered or not
	Callback Kind = "callback"  // a PSAP is ringing this terminal
	Text     Kind = "text"      // from the PSAP, in a call or after one
	Digits   Kind = "digits"    // DTMF from the PSAP
	Status   Kind = "status"    // something that the caller should know
	Media    Kind = "media"     // what the call carries has changed
	KeyFrame Kind = "key-frame" // the PSAP needs one to show the video
)

// moved is the status of a call that has gone over to another interface or node.
const moved = "moved"

// Reason is why a call ended.
type Reason string

// The reasons. More may be added.
const (
	HungUp       Reason = "hung-up"        // here
	RemoteHungUp Reason = "remote-hung-up" // at the PSAP
	Unreachable  Reason = "unreachable"    // no PSAP took a test; a real call is tried until it is hung up
	Delivered    Reason = "delivered"      // the PSAP has the message
	Displaced    Reason = "displaced"      // a real call needed a test's place
	Lost         Reason = "lost"           // the network fell silent
)

// Event is one step of a call or a callback.
type Event struct {
	Kind Kind      `json:"event"`
	Time time.Time `json:"time"`
	// Calling has these, and the status "moved" the last two.
	Service   string    `json:"service,omitempty"`
	Interface string    `json:"interface,omitempty"`
	Node      chain.MAC `json:"node,omitzero"`
	// For a test it also tells what a real call would get. Like Text, these are the network's words, unchecked.
	Test     bool   `json:"test,omitempty"`
	Location string `json:"location,omitempty"`
	PSAP     string `json:"psap,omitempty"`
	// Warnings are why a real call would go badly.
	Warnings []string `json:"warnings,omitempty"`
	// Answered and Media have these. Codec is empty for G.711.
	Codec        string `json:"codec,omitempty"`
	RealTimeText bool   `json:"real_time_text,omitempty"`
	Video        bool   `json:"video,omitempty"`
	// Text and Digits have these. Unless it is a whole message, text is as [Terminal.Type] takes it.
	Text  string `json:"text,omitempty"`
	Whole bool   `json:"whole,omitempty"`
	// Status is waiting, queued, rerouting, retrying, held, resumed, transferring, transferred, transfer-failed, text-failed or moved.
	Status string `json:"status,omitempty"`
	// Ended has this.
	Reason Reason `json:"reason,omitempty"`
	// PublicAlert has this, and for the others it is nil.
	*Notice
}
