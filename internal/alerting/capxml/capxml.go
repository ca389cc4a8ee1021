// Package capxml reads and writes the Common Alerting Protocol (CAP). It reads versions 1.1 and 1.2, and tolerates the
// mistakes that agencies make in practice. It writes 1.2 according to the schema. XML signatures are not checked.
package capxml

import (
	"cmp"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
)

// These are the values that an alert's life cycle depends on.
const (
	Actual = "Actual"
	Public = "Public"

	TypeAlert  = "Alert"
	TypeUpdate = "Update"
	TypeCancel = "Cancel"
)

// These are the values that CAP 1.2 allows (§3.2.1, §3.2.2). The ordered ones have the most serious first.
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

// String returns CAP's "sender,identifier,sent". The time is in UTC, so the result does not depend on the sender's time zone.
func (r Reference) String() string {
	return r.Sender + "," + r.Identifier + "," + formatTime(r.Sent)
}

// Alert is one message.
type Alert struct {
	Reference
	Status, Type, Scope string
	References          []Reference
	Infos               []Info

	// Document is the message without any envelope, in UTF-8. A message that arrived in that form is kept byte for byte.
	Document []byte
	// Warnings describes the parts that could not be parsed. Each was interpreted in the way that warns more people.
	Warnings []string
}

// Info is one <info> element: what a message says in one language about one area.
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

// Area returns the union of the areas of all infos.
func (a Alert) Area() bulletin.Area {
	var distinct []bulletin.Area // Each language repeats the area.
	for _, info := range a.Infos {
		if info.Area.Everywhere || !slices.ContainsFunc(distinct, func(seen bulletin.Area) bool { return sameArea(seen, info.Area) }) {
			distinct = append(distinct, info.Area)
		}
	}
	return union(distinct)
}

// Title returns the headline, or the event if there is no headline.
func (i Info) Title() string { return cmp.Or(i.Headline, i.Event, "Alert") }

// CompareSeverity sorts the more severe first. An unknown severity counts as moderate, because it may be anything.
func CompareSeverity(a, b string) int {
	rank := func(severity string) int {
		if severity == unknown || !slices.Contains(Severities, severity) {
			severity = "Moderate"
		}
		return slices.Index(Severities, severity)
	}
	return rank(a) - rank(b)
}
