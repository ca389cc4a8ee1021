// Package notify informs a site's own staff of emergency calls and alarms, by webhook, e-mail and SIP MESSAGE.
//
// [Queue.Run] sends each notice in its own goroutine, and another goroutine saves the queue to disk. Calls and the
// PONA's status take the queue's lock, so it is never held across I/O or a callback of [Options].
package notify

import (
	"cmp"
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

// Event is what a notice is about.
type Event string

// These are the events. A recipient can subscribe to all but Trial.
const (
	Called     Event = "call"
	TestCalled Event = "test_call"
	Alarmed    Event = "alarm"
	Trial      Event = "trial" // a test of the notifications themselves
)

// UnmarshalText implements [encoding.TextUnmarshaler].
func (e *Event) UnmarshalText(text []byte) error {
	*e = Event(text)
	if *e != Called && *e != TestCalled && *e != Alarmed && *e != Trial {
		return fmt.Errorf("%q is not one of %s, %s, %s", text, Called, TestCalled, Alarmed)
	}
	return nil
}

// Notice is one notification, about a call or about alarms.
type Notice struct {
	// ID consists of letters and digits. For a call it is the call's ID, so it is the same whichever PONA sends the notice.
	ID     string    `json:"id"`
	Event  Event     `json:"event"`
	Time   time.Time `json:"time"`
	PONA   chain.MAC `json:"pona,omitzero"`
	Call   *Call     `json:"call,omitempty"`
	Alarms *Alarms   `json:"alarms,omitempty"`
}

// Call is what the front desk needs to meet the responders at the door.
type Call struct {
	Kind     string            `json:"kind"` // as in the call's record
	Service  string            `json:"service"`
	Location location.Location `json:"location"`
	Notes    []string          `json:"notes,omitempty"`
	// These say how to call the caller back. Number is self-reported by the caller, and unverified.
	CallbackURI    string `json:"callback_uri,omitempty"`
	CallbackNumber string `json:"callback_number,omitempty"`
	Number         string `json:"number,omitempty"`
}

// Alarms lists the alarms that were raised or cleared since the last notice about alarms.
type Alarms struct {
	Raised   []string `json:"raised,omitempty"`
	Cleared  []string `json:"cleared,omitempty"`
	Standing int      `json:"standing"`
}

// oneLine removes line breaks and control characters, so that a name cannot inject a line or a mail header. It also limits the length.
func oneLine(text string, most int) string {
	runes := []rune(strings.Join(strings.FieldsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }), " "))
	if len(runes) > most {
		return string(runes[:most-1]) + "…"
	}
	return string(runes)
}

// Subject summarises the notice in one line.
func (n Notice) Subject() string {
	const most = 160
	switch a := n.Alarms; {
	case n.Call != nil:
		what := map[string]string{"text": "EMERGENCY TEXT", "report": "EMERGENCY SENSOR ALARM", "test": "Test call, no emergency"}[n.Call.Kind]
		return oneLine(cmp.Or(what, "EMERGENCY CALL")+": "+n.Call.Location.String(), most)
	case a != nil && len(a.Raised) > 0:
		return oneLine("emsvc alarm: "+a.Raised[0], most)
	case a != nil && len(a.Cleared) > 0:
		return oneLine("emsvc alarm cleared: "+a.Cleared[0], most)
	}
	return "Test of emergency notifications, no emergency"
}

// Text returns the whole notice as plain text for people.
func (n Notice) Text() string {
	const most = 1000
	var lines []string
	add := func(label string, values ...string) {
		for _, value := range values {
			if value != "" {
				lines = append(lines, label+": "+oneLine(value, most))
			}
		}
	}
	heading, _, _ := strings.Cut(n.Subject(), ": ")
	lines = append(lines, heading)
	if c := n.Call; c != nil {
		add("Location", c.Location.String())
		add("Service", strings.TrimPrefix(c.Service, "urn:service:"))
		add("Call back", c.CallbackNumber, c.CallbackURI)
		add("Number (self-reported)", c.Number)
		add("Note", c.Notes...)
		add("Record", n.ID)
	}
	if a := n.Alarms; a != nil {
		add("Raised", a.Raised...)
		add("Cleared", a.Cleared...)
		add("Standing", fmt.Sprintf("%d on PONA %s", a.Standing, n.PONA))
	}
	add("Time", n.Time.Local().Format("2006-01-02 15:04:05 MST"))
	return strings.Join(lines, "\n") + "\n"
}
