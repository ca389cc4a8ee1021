package store

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/capxml"
)

const (
	maxMessages = 10_000
	// These are far above what the plane carries, so that it is the least grave that wait.
	maxLive, maxLiveBytes = 1000, 64 << 20
	// clockGrace is how long a clock may be ahead without harm. It is counted on the monotonic clock, from this process's first look.
	clockGrace = 24 * time.Hour
)

// ErrFull means that an alert was refused because too many are in force.
var ErrFull = fmt.Errorf("the PONA keeps at most %d alerts in force, of %d MB in all", maxLive, maxLiveBytes>>20)

// ledger is the life cycle. It has no clock, and what it holds does not depend on the order in which messages came.
type ledger struct {
	messages map[string]Message // by name
	// changed has the names of those that were added, altered or removed, until the owner clears it.
	changed map[string]bool
	// overdue says since when the clock has called for a message, or its document, to be let go.
	overdue map[string]time.Time
}

func newLedger() ledger { return ledger{messages: map[string]Message{}, changed: map[string]bool{}} }

// Receipt is what the giver of some messages is told.
type Receipt struct {
	Alerts []Outcome `json:"alerts"`
}

// Outcome is what became of a message that was added.
type Outcome struct {
	Entry
	Duplicate bool `json:"duplicate"`
}

// Entry is a line of the list.
type Entry struct {
	Summary
	State State `json:"state"`
	// Ends has the identifiers that an Update or a Cancel refers to.
	Ends []string `json:"ends,omitempty"`
}

func (m Message) entry(now time.Time) Entry {
	e := Entry{Summary: m.Summary, State: m.State(now)}
	for _, ending := range m.endings() {
		if ending.alias != aliasOf(m.Reference) {
			e.Ends = append(e.Ends, capxml.Line(ending.identifier))
		}
	}
	return e
}

// add takes messages as one, so that an alert that comes with its Cancel is never active. It takes all or none.
func (l *ledger) add(now time.Time, messages ...Message) ([]Outcome, error) {
	next := ledger{maps.Clone(l.messages), maps.Clone(l.changed), l.overdue}
	outcomes := next.merge(now, messages...)
	if grew := slices.ContainsFunc(outcomes, func(o Outcome) bool { return o.State.Live() && !o.Duplicate }); grew && next.overfull(now) {
		return nil, ErrFull
	}
	*l = next
	return outcomes, nil
}

// merge is add without the limit, for messages that were accepted before, or elsewhere.
func (l *ledger) merge(now time.Time, messages ...Message) []Outcome {
	outcomes, names := make([]Outcome, len(messages)), make([]string, len(messages))
	for i, m := range messages {
		names[i] = m.name()
		old, has := l.messages[names[i]]
		outcomes[i].Duplicate, m.Ended = has, graver(old.Ended, m.Ended)
		if !has || prevails(m, old, now) {
			l.put(names[i], m)
		} else if old.Ended != m.Ended {
			old.Ended = m.Ended
			l.put(names[i], old)
		}
	}
	l.applyEndings()
	for i, name := range names {
		outcomes[i].Entry = l.messages[name].entry(now)
	}
	l.advance(now)
	return outcomes
}

// prevails chooses between two messages of one name as every PONA does: one in force, and then the first to arrive.
func prevails(m, old Message, now time.Time) bool {
	if live := m.State(now).Live(); live != old.State(now).Live() && m.Ended == "" {
		return live
	}
	return m.Received.Before(old.Received)
}

func graver(a, b State) State {
	if b == Cancelled {
		return b
	}
	return cmp.Or(a, b)
}

func (l *ledger) put(name string, m Message) { l.messages[name], l.changed[name] = m, true }

func (l *ledger) remove(name string) {
	delete(l.messages, name)
	l.changed[name] = true
}

// applyEndings counts those of messages that have themselves been ended, or have expired.
func (l *ledger) applyEndings() {
	endings := map[alias][]ending{}
	for _, m := range l.messages {
		for _, e := range m.endings() {
			endings[e.alias] = append(endings[e.alias], e)
		}
	}
	for name, m := range l.messages {
		for _, e := range endings[aliasOf(m.Reference)] {
			if m.real() && m.Type != capxml.TypeCancel && !m.Sent.After(e.upTo) && graver(m.Ended, e.as) != m.Ended {
				m.Ended = e.as
				l.put(name, m)
			}
		}
	}
}

// advance lets go of what is no longer needed, and of the oldest messages that are not in force if there are too many.
// What only the time speaks against is kept for [clockGrace], so that it is back in force once a wrong clock is put right.
func (l *ledger) advance(now time.Time) {
	var spent []string
	overdue, room := map[string]time.Time{}, maxLiveBytes
	for name, m := range l.messages {
		state, old := m.State(now), now.After(m.keepUntil())
		if state.Live() {
			continue
		}
		since := cmp.Or(l.overdue[name], now)
		sure := now.Sub(since) >= clockGrace
		if old && sure {
			l.remove(name)
			continue
		}
		if m.Document != nil && (state != Expired || sure || len(m.Document) > room) {
			m = m.withoutDocument()
			l.put(name, m)
		}
		if room -= len(m.Document); old || m.Document != nil {
			overdue[name] = since
		}
		spent = append(spent, name)
	}
	l.overdue = overdue
	if excess := len(l.messages) - maxMessages; excess > 0 {
		slices.SortFunc(spent, func(a, b string) int { return l.messages[a].keepUntil().Compare(l.messages[b].keepUntil()) })
		for _, name := range spent[:min(excess, len(spent))] {
			l.remove(name)
		}
	}
}

func (m Message) withoutDocument() Message {
	return Message{Summary: m.Summary, References: m.References, Ended: m.Ended}
}

func (l *ledger) overfull(now time.Time) bool {
	live, size := l.live(now), 0
	for _, m := range live {
		size += len(m.Document)
	}
	return len(live) > maxLive || size > maxLiveBytes
}

// live returns the active and then the pending, each with the gravest and then the newest first.
func (l *ledger) live(now time.Time) (live []Message) {
	for _, m := range l.messages {
		if m.State(now).Live() {
			live = append(live, m)
		}
	}
	slices.SortFunc(live, func(a, b Message) int {
		return cmp.Or(cmp.Compare(a.State(now), b.State(now)), capxml.CompareSeverity(a.Severity, b.Severity), newestFirst(a.Summary, b.Summary))
	})
	return live
}

func newestFirst(a, b Summary) int {
	return cmp.Or(b.Sent.Compare(a.Sent), cmp.Compare(a.Sender, b.Sender), cmp.Compare(a.Identifier, b.Identifier), cmp.Compare(a.Type, b.Type))
}

func (l *ledger) list(now time.Time) []Entry {
	entries := make([]Entry, 0, len(l.messages))
	for _, m := range l.messages {
		entries = append(entries, m.entry(now))
	}
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Or(newestFirst(a.Summary, b.Summary), cmp.Compare(a.State, b.State)) })
	return entries
}
