// Package store keeps the CAP messages that a PONA has been given, and knows which are in force.
package store

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/alerting/capxml"
)

const (
	// defaultLife is for an alert that does not say when it expires, which CAP leaves to the recipient.
	defaultLife = 24 * time.Hour
	// memory is how long a message is kept after it has expired or arrived, for an alert that it ends to turn up.
	memory = 7 * 24 * time.Hour

	maxHeadline = 200
)

// State is what has become of a message.
type State string

// Only the first two go down the plane.
const (
	Active    State = "active"
	Pending   State = "pending" // until its effective time
	Expired   State = "expired"
	Updated   State = "updated"
	Cancelled State = "cancelled"
	Withheld  State = "withheld" // it is not both Actual and Public
	Noted     State = "noted"    // it is no warning itself: a Cancel, an Ack, an Error, or a message with no <info>
)

// Summary is what is listed of a message.
type Summary struct {
	capxml.Reference
	Status    string    `json:"status"`
	Type      string    `json:"type"`
	Scope     string    `json:"scope"`
	Headline  string    `json:"headline,omitempty"`
	Severity  string    `json:"severity,omitempty"`
	Effective time.Time `json:"effective,omitzero"`
	Expires   time.Time `json:"expires,omitzero"`
	Source    string    `json:"source"`
	Received  time.Time `json:"received"`
}

// Message is a CAP message as it is stored.
type Message struct {
	Summary
	References []capxml.Reference `json:"references,omitempty"`
	// Ended is Updated or Cancelled. It is kept here because it must outlast the message that said so.
	Ended State `json:"ended,omitempty"`
	// Document is dropped once the message cannot become active.
	Document []byte `json:"document,omitempty"`

	area bulletin.Area
}

// NewMessage is active from when its first info is, until its last expires.
func NewMessage(a capxml.Alert, source string, now time.Time) Message {
	m := Message{
		Summary:    Summary{Reference: a.Reference, Status: a.Status, Type: a.Type, Scope: a.Scope, Source: source, Received: now.UTC()},
		References: a.References, Document: a.Document, area: a.Area(),
	}
	for i, info := range a.Infos {
		if i == 0 || info.Effective.Before(m.Effective) {
			m.Effective = info.Effective
		}
		m.Expires = later(m.Expires, cmp.Or(info.Expires, later(a.Sent, info.Effective).Add(defaultLife)))
		if i == 0 || capxml.CompareSeverity(info.Severity, m.Severity) < 0 {
			m.Severity, m.Headline = info.Severity, fmt.Sprintf("%.*s", maxHeadline, capxml.Line(info.Title()))
		}
	}
	if m.Expires.After(endOfTime) {
		m.Expires = endOfTime
	}
	return m
}

// endOfTime is what senders' "9999-12-31" becomes, so that it can be counted in nanoseconds.
var endOfTime = time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC)

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// readArea takes from the document what is not stored beside it.
func (m *Message) readArea() error {
	if m.Document == nil {
		return nil
	}
	alerts, err := capxml.Read(m.Document)
	if err == nil {
		m.area = alerts[0].Area()
	}
	return err
}

func (m Message) real() bool { return m.Status == capxml.Actual && m.Scope == capxml.Public }

// name is the same for duplicates. A draft does not take the name of the real alert that it becomes,
// nor a Cancel that of the alert that it copies, time and all.
func (m Message) name() string {
	digest := sha256.Sum256(fmt.Appendf(nil, "%t,%t,%s", m.real(), m.Type == capxml.TypeCancel, m.Reference))
	return hex.EncodeToString(digest[:16])
}

// State is what has become of the message by some time.
func (m Message) State(now time.Time) State {
	switch {
	case !m.real():
		return Withheld
	case m.Type != capxml.TypeAlert && m.Type != capxml.TypeUpdate || m.Expires.IsZero():
		return Noted
	case m.Ended != "":
		return m.Ended
	case !now.Before(m.Expires) || m.Document == nil:
		return Expired
	case now.Before(m.Effective):
		return Pending
	}
	return Active
}

// Live reports whether the state is, or will become, active.
func (s State) Live() bool { return s == Active || s == Pending }

func (m Message) keepUntil() time.Time { return later(m.Expires, m.Received).Add(memory) }

// alias is how references name a message. Its time is left out, because senders get that wrong.
type alias struct{ sender, identifier string }

func aliasOf(r capxml.Reference) alias { return alias{r.Sender, r.Identifier} }

// ending says that the messages of an alias are over, if they were sent no later than a time.
type ending struct {
	alias
	upTo time.Time
	as   State
}

// endings include the message's own earlier selves, for senders who keep one identifier for an event.
func (m Message) endings() []ending {
	as := map[string]State{capxml.TypeUpdate: Updated, capxml.TypeCancel: Cancelled}[m.Type]
	if as == "" || !m.real() {
		return nil
	}
	own := aliasOf(m.Reference)
	all := []ending{{own, m.Sent, as}}
	if as == Updated {
		all[0].upTo = m.Sent.Add(-time.Second)
	}
	for _, r := range m.References {
		if aliasOf(r) != own {
			all = append(all, ending{aliasOf(r), later(r.Sent, m.Sent), as})
		}
	}
	return all
}

// matters reports whether another PONA would act differently for having the message.
func (m Message) matters(now time.Time) bool {
	return m.State(now).Live() || m.Ended != "" || m.endings() != nil
}
