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
	// These limits are far above what the emsvc network carries, so that the most severe alerts can be chosen from all that are in force.
	maxLive, maxLiveBytes = 1000, 64 << 20
	// clockGrace is how long the wall clock may be ahead without an alert being lost. It is counted on
	// the monotonic clock, from when this process first found the message expired.
	clockGrace = 24 * time.Hour
)

// ErrFull means that an alert was refused because too many are in force.
var ErrFull = fmt.Errorf("the PONA keeps at most %d alerts in force, of %d MB in all", maxLive, maxLiveBytes>>20)

// table holds the messages, and applies CAP's life cycle to them. It is given the time. Its
// state does not depend on the order in which the messages arrived.
type table struct {
	messages map[string]Message // by name
	// changed has the names of the messages that were added, altered or removed. The table's owner clears it.
	changed map[string]bool
	// overdue has, for each message that is due to be removed or to lose its document, the time since when that has been so.
	overdue map[string]time.Time
}

func newTable() table { return table{messages: map[string]Message{}, changed: map[string]bool{}} }

// Receipt is the answer to whoever submitted some messages.
type Receipt struct {
	Alerts []Outcome `json:"alerts"`
}

// Outcome is what became of a message that was added.
type Outcome struct {
	Entry
	Duplicate bool `json:"duplicate"`
}

// Entry is one line of the list of messages.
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

// add adds all of the messages or none. It applies them together, so that an alert that arrives with its Cancel is never active.
func (tb *table) add(now time.Time, messages ...Message) ([]Outcome, error) {
	next := table{maps.Clone(tb.messages), maps.Clone(tb.changed), tb.overdue}
	outcomes := next.merge(now, messages...)
	if grew := slices.ContainsFunc(outcomes, func(o Outcome) bool { return o.State.Live() && !o.Duplicate }); grew && next.overfull(now) {
		return nil, ErrFull
	}
	*tb = next
	return outcomes, nil
}

// merge is add without the limit. It is for messages that were accepted earlier, or by another PONA.
func (tb *table) merge(now time.Time, messages ...Message) []Outcome {
	outcomes, names := make([]Outcome, len(messages)), make([]string, len(messages))
	for i, m := range messages {
		names[i] = m.name()
		old, has := tb.messages[names[i]]
		outcomes[i].Duplicate = has
		m.Ended = strongerEnding(old.Ended, m.Ended)
		if !has || replaces(m, old, now) {
			tb.put(names[i], m)
		} else if old.Ended != m.Ended {
			old.Ended = m.Ended
			tb.put(names[i], old)
		}
	}
	tb.applyEndings()
	for i, name := range names {
		outcomes[i].Entry = tb.messages[name].entry(now)
	}
	tb.advance(now)
	return outcomes
}

// replaces reports whether m wins over an old message of the same name. Every PONA chooses alike:
// first the one that is in force, and then the one that was received first.
func replaces(m, old Message, now time.Time) bool {
	if live := m.State(now).Live(); live != old.State(now).Live() && m.Ended == "" {
		return live
	}
	return m.Received.Before(old.Received)
}

// strongerEnding combines two values of [Message.Ended]. Cancelled wins over Updated.
func strongerEnding(a, b State) State {
	if b == Cancelled {
		return b
	}
	return cmp.Or(a, b)
}

func (tb *table) put(name string, m Message) {
	tb.messages[name] = m
	tb.changed[name] = true
}

func (tb *table) remove(name string) {
	delete(tb.messages, name)
	tb.changed[name] = true
}

// applyEndings marks the messages that an Update or a Cancel ends. An Update or Cancel still counts after it has itself ended or expired.
func (tb *table) applyEndings() {
	endings := map[alias][]ending{}
	for _, m := range tb.messages {
		for _, e := range m.endings() {
			endings[e.alias] = append(endings[e.alias], e)
		}
	}
	for name, m := range tb.messages {
		for _, e := range endings[aliasOf(m.Reference)] {
			if m.real() && m.Type != capxml.TypeCancel && !m.Sent.After(e.upTo) && strongerEnding(m.Ended, e.as) != m.Ended {
				m.Ended = e.as
				tb.put(name, m)
			}
		}
	}
}

// advance removes the messages and documents that are no longer needed. If there are too many
// messages, it also removes the oldest that are not in force. What has merely expired is kept for
// [clockGrace], so that it is back in force once a wrong clock is corrected.
func (tb *table) advance(now time.Time) {
	var inactive []string
	overdue, room := map[string]time.Time{}, maxLiveBytes
	for name, m := range tb.messages {
		state, old := m.State(now), now.After(m.keepUntil())
		if state.Live() {
			continue
		}
		since := cmp.Or(tb.overdue[name], now)
		pastGrace := now.Sub(since) >= clockGrace
		if old && pastGrace {
			tb.remove(name)
			continue
		}
		if m.Document != nil && (state != Expired || pastGrace || len(m.Document) > room) {
			m = m.withoutDocument()
			tb.put(name, m)
		}
		room -= len(m.Document)
		if old || m.Document != nil {
			overdue[name] = since
		}
		inactive = append(inactive, name)
	}
	tb.overdue = overdue
	if excess := len(tb.messages) - maxMessages; excess > 0 {
		slices.SortFunc(inactive, func(a, b string) int { return tb.messages[a].keepUntil().Compare(tb.messages[b].keepUntil()) })
		for _, name := range inactive[:min(excess, len(inactive))] {
			tb.remove(name)
		}
	}
}

func (m Message) withoutDocument() Message {
	return Message{Summary: m.Summary, References: m.References, Ended: m.Ended}
}

func (tb *table) overfull(now time.Time) bool {
	live, size := tb.live(now), 0
	for _, m := range live {
		size += len(m.Document)
	}
	return len(live) > maxLive || size > maxLiveBytes
}

// live returns the active messages and then the pending ones. Each group is sorted by severity, and then newest first.
func (tb *table) live(now time.Time) (live []Message) {
	for _, m := range tb.messages {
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

// list returns the entries of messages, newest first.
func list(now time.Time, messages []Message) []Entry {
	entries := make([]Entry, 0, len(messages))
	for _, m := range messages {
		entries = append(entries, m.entry(now))
	}
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Or(newestFirst(a.Summary, b.Summary), cmp.Compare(a.State, b.State)) })
	return entries
}
