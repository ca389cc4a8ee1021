// Package store keeps the Common Alerting Protocol (CAP) messages that a PONA has been given, and works out which are in force.
//
// A [Store] has three locks. One serialises Load and Save, is held across disk I/O, and is taken before the second. The second
// guards the table of messages, and the third the inbox of cluster records. Neither of those is held across I/O or parsing.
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
	// defaultLife is how long an alert without an expiry lasts. CAP leaves that to the recipient.
	defaultLife = 24 * time.Hour
	// retention is how long a message is kept after it has expired or arrived, in case an alert that it ends arrives late.
	retention = 7 * 24 * time.Hour

	maxHeadline = 200
)

// State is a message's stage in its life cycle.
type State string

// These are the states. Only Active and Pending alerts are sent to the relays.
const (
	Active    State = "active"
	Pending   State = "pending" // until its effective time
	Expired   State = "expired"
	Updated   State = "updated"
	Cancelled State = "cancelled"
	Withheld  State = "withheld" // it is not both Actual and Public
	Noted     State = "noted"    // it is not a warning itself: a Cancel, an Ack, an Error, or a message without <info>
)

// Summary is the part of a message that lists show.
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
	// Ended is Updated or Cancelled once another message has ended this one. It is stored here because that message may be removed first.
	Ended State `json:"ended,omitempty"`
	// Document is dropped once the message cannot become active.
	Document []byte `json:"document,omitempty"`

	area bulletin.Area
}

// NewMessage converts an alert for storing. The message is active from the earliest effective time of its infos to their latest expiry.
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

// endOfTime caps expiries such as "9999-12-31", so that they fit into Unix nanoseconds.
var endOfTime = time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC)

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// readArea parses the area from the document, because it is not stored separately.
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

// name returns the message's key, which is the same for duplicates. A draft's name differs from that of the real alert
// that it becomes. So does the name of a Cancel that copies its alert's sender, identifier and time.
func (m Message) name() string {
	digest := sha256.Sum256(fmt.Appendf(nil, "%t,%t,%s", m.real(), m.Type == capxml.TypeCancel, m.Reference))
	return hex.EncodeToString(digest[:16])
}

// State returns the message's state at a time.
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

func (m Message) keepUntil() time.Time { return later(m.Expires, m.Received).Add(retention) }

// alias identifies the messages that a reference refers to. It leaves out the reference's time, because senders get that wrong.
type alias struct{ sender, identifier string }

func aliasOf(r capxml.Reference) alias { return alias{r.Sender, r.Identifier} }

// ending says that the messages of an alias have ended, if they were sent no later than upTo.
type ending struct {
	alias
	upTo time.Time
	as   State
}

// endings returns what an Update or a Cancel ends. That includes earlier messages with its own
// identifier, because some senders keep one identifier for a whole event.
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

// worthSharing reports whether another PONA would act differently if it had the message.
func (m Message) worthSharing(now time.Time) bool {
	return m.State(now).Live() || m.Ended != "" || m.endings() != nil
}
