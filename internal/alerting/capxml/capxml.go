// Package capxml reads and writes the Common Alerting Protocol. It reads versions 1.1 and 1.2 as
// agencies really send them, and writes 1.2 as the schema has it. XML signatures are not checked.
package capxml

import (
	"cmp"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
)

// The values that the life cycle turns on.
const (
	Actual = "Actual"
	Public = "Public"

	TypeAlert  = "Alert"
	TypeUpdate = "Update"
	TypeCancel = "Cancel"
)

// The values that CAP 1.2 allows (§3.2.1, §3.2.2). Those with an order have the gravest first.
var (
	Statuses     = []string{Actual, "Exercise", "System", "Test", "Draft"}
	messageTypes = []string{TypeAlert, TypeUpdate, TypeCancel, "Ack", "Error"}
	scopes       = []string{Public, "Restricted", "Private"}
	Categories   = []string{"Geo", "Met", "Safety", "Security", "Rescue", "Fire", "Health", "Env", "Transport", "Infra", "CBRNE", "Other"}
	Urgencies    = []string{"Immediate", "Expected", "Future", "Past", unknown}
	Severities   = []string{"Extreme", "Severe", "Moderate", "Minor", unknown}
	Certainties  = []string{"Observed", "Likely", "Possible", "Unlikely", unknown}
)

const unknown = "Unknown"

// Reference names one message.
type Reference struct {
	Sender     string    `json:"sender"`
	Identifier string    `json:"identifier"`
	Sent       time.Time `json:"sent"`
}

// String is CAP's "sender,identifier,sent", the same in whatever zone the time was written.
func (r Reference) String() string {
	return r.Sender + "," + r.Identifier + "," + formatTime(r.Sent)
}

// Alert is one message.
type Alert struct {
	Reference
	Status, Type, Scope string
	References          []Reference
	Infos               []Info

	// Document is the message standing alone, in UTF-8. One that came so is kept byte for byte.
	Document []byte
	// Doubts tell what could not be read, and was taken in the way that warns more people.
	Doubts []string
}

// Info is what a message says in one language, of one area.
type Info struct {
	Language, Category, Event          string
	Urgency, Severity, Certainty       string
	Effective, Expires                 time.Time
	SenderName, Web                    string
	Headline, Description, Instruction string
	AreaName                           string
	Area                               bulletin.Area
}

// Real reports whether a message is meant for the public to act on.
func (a Alert) Real() bool { return a.Status == Actual && a.Scope == Public }

// Area is everywhere that any of the infos speaks of.
func (a Alert) Area() bulletin.Area {
	var distinct []bulletin.Area // each language repeats the area
	for _, info := range a.Infos {
		if info.Area.Everywhere || !slices.ContainsFunc(distinct, func(seen bulletin.Area) bool { return sameArea(seen, info.Area) }) {
			distinct = append(distinct, info.Area)
		}
	}
	return union(distinct)
}

// Title is the headline, or failing that the event.
func (i Info) Title() string { return cmp.Or(i.Headline, i.Event, "Alert") }

// CompareSeverity puts the graver first. What is not known counts as moderate, since it may be anything.
func CompareSeverity(a, b string) int {
	rank := func(severity string) int {
		if severity == unknown || !slices.Contains(Severities, severity) {
			severity = "Moderate"
		}
		return slices.Index(Severities, severity)
	}
	return rank(a) - rank(b)
}
