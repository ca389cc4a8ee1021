// Package notify tells a site's own people of emergency calls and alarms, by webhook, e-mail and SIP MESSAGE.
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

// The events. A recipient can ask for all but the last.
const (
	Called     Event = "call"
	TestCalled Event = "test_call"
	Alarmed    Event = "alarm"
	Trial      Event = "trial" // of the notifications themselves
)

// UnmarshalText implements [encoding.TextUnmarshaler].
func (e *Event) UnmarshalText(text []byte) error {
	if *e = Event(text); *e != Called && *e != TestCalled && *e != Alarmed && *e != Trial {
		return fmt.Errorf("%q is not one of %s, %s, %s", text, Called, TestCalled, Alarmed)
	}
	return nil
}

// Notice is one piece of news.
type Notice struct {
	// ID is letters and digits. It is a call's own, and so the same whichever PONA tells of it.
	ID     string    `json:"id"`
	Event  Event     `json:"event"`
	Time   time.Time `json:"time"`
	PONA   chain.MAC `json:"pona,omitzero"`
	Call   *Call     `json:"call,omitempty"`
	Alarms *Alarms   `json:"alarms,omitempty"`
}

// Call is what the front desk needs to meet the responders at the door.
type Call struct {
	Kind     string            `json:"kind"` // as in its record
	Service  string            `json:"service"`
	Location location.Location `json:"location"`
	Notes    []string          `json:"notes,omitempty"`
	// The ways back to the caller. Number is the caller's own word.
	CallbackURI    string `json:"callback_uri,omitempty"`
	CallbackNumber string `json:"callback_number,omitempty"`
	Number         string `json:"number,omitempty"`
}

// Alarms are the changes since the last such notice.
type Alarms struct {
	Raised   []string `json:"raised,omitempty"`
	Cleared  []string `json:"cleared,omitempty"`
	Standing int      `json:"standing"`
}

// oneLine keeps a name from passing for another line, or for a header.
func oneLine(text string, most int) string {
	runes := []rune(strings.Join(strings.FieldsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }), " "))
	if len(runes) > most {
		return string(runes[:most-1]) + "…"
	}
	return string(runes)
}

// Subject is the notice in one line.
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

// Text is the notice for people.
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
		add("Place", c.Location.String())
		add("Service", strings.TrimPrefix(c.Service, "urn:service:"))
		add("Call back", c.CallbackNumber, c.CallbackURI)
		add("Number, as the caller gave it", c.Number)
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
