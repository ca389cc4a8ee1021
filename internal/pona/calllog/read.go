package calllog

import (
	"bytes"
	"cmp"
	"slices"
	"time"
)

// MaxPage is the most records that one query returns.
const MaxPage = 500

// Query selects records. The zero value selects the newest page of all records.
type Query struct {
	ID    string    `json:"id,omitempty"`
	Kind  Kind      `json:"kind,omitempty"`
	Live  bool      `json:"live,omitempty"` // only the calls in progress
	Since time.Time `json:"since,omitzero"`
	Until time.Time `json:"until,omitzero"`
	// Before is the [Record.Cursor] of the last record on the previous page.
	Before Cursor `json:"before,omitempty"`
	Limit  int    `json:"limit,omitempty"`
}

func newestFirst(a, b Record) int { return bytes.Compare(b.Cursor(), a.Cursor()) }

// inMemory returns the records that are in memory, by ID. They must not be modified.
func (l *Log) inMemory() map[string]*Record {
	l.mu.Lock()
	defer l.mu.Unlock()
	records := make(map[string]*Record, len(l.entries))
	for id, e := range l.entries {
		records[id] = e.current
	}
	return records
}

// Live returns all the calls in progress, newest first. It does not read the disk.
func (l *Log) Live() (live []Record) {
	for _, r := range l.inMemory() {
		if r.Live() {
			live = append(live, *r)
		}
	}
	slices.SortFunc(live, newestFirst)
	return live
}

// List returns a page of live and past calls, newest first.
func (l *Log) List(q Query) (records []Record, err error) {
	const never = 100 * 365 * 24 * time.Hour
	limit, since, oldest := min(max(cmp.Or(q.Limit, MaxPage), 1), MaxPage), cursorAt(q.Since, ""), l.oldest(time.Now())
	before := cursorAt(cmp.Or(q.Until, time.Now().Add(never)), "")
	if q.Before != nil && bytes.Compare(q.Before, before) < 0 {
		before = q.Before
	}
	take := func(r Record) {
		at := r.Cursor()
		inRange := bytes.Compare(at, since) >= 0 && bytes.Compare(at, before) < 0
		matches := (q.ID == "" || q.ID == r.ID) && (q.Kind == "" || q.Kind == r.Kind)
		wanted := r.Live() || !q.Live && r.Started.After(oldest)
		if inRange && matches && wanted {
			records = append(records, r)
		}
	}
	recent := l.inMemory() // Memory is read first, so that a record that moves to the disk meanwhile is not missed.
	takeStored := func(r Record) (more bool) {
		if _, newer := recent[r.ID]; !newer {
			take(r)
		}
		return len(records) < limit
	}
	if q.ID != "" {
		var r Record
		var found bool
		r, found, err = l.store.get(q.ID)
		if found {
			takeStored(r)
		}
	} else if !q.Live {
		err = l.store.list(before, since, takeStored)
	}
	for _, r := range recent {
		take(*r)
	}
	slices.SortFunc(records, newestFirst)
	records = records[:min(len(records), limit)]
	return records, cmp.Or(err, l.store.addCallbacks(records))
}

// LastChange returns when a record last changed, and a channel that is closed at the next change.
func (l *Log) LastChange() (at time.Time, next <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.nextChange == nil {
		l.nextChange = make(chan struct{})
	}
	return l.updated, l.nextChange
}
