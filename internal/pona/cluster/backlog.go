package cluster

import (
	"maps"
	"sync"
)

// maxBacklog bounds memory in a long outage. The next walk finds what did not fit.
const maxBacklog = 50_000

type recordID struct {
	kind Kind
	key  string
}

// backlog is the highest version of each record that has yet to be stored.
type backlog struct {
	mu         sync.Mutex
	records    map[recordID]Record
	overflowed bool
}

func (b *backlog) add(r Record) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.records == nil {
		b.records = map[recordID]Record{}
	}
	id := recordID{r.Kind, r.Key}
	if old, has := b.records[id]; !has && len(b.records) >= maxBacklog {
		b.overflowed = true
	} else if !has || r.Version.Compare(old.Version) > 0 {
		b.records[id] = r
	}
}

func (b *backlog) some(atMost int) (records []Record) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, r := range b.records {
		if records = append(records, r); len(records) == atMost {
			break
		}
	}
	return records
}

// done removes a record, unless a newer one has taken its place.
func (b *backlog) done(r Record) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if id := (recordID{r.Kind, r.Key}); b.records[id].Version == r.Version {
		delete(b.records, id)
	}
}

// prune keeps personal data from outliving its time in an outage.
func (b *backlog) prune() {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.records, func(_ recordID, r Record) bool { return r.expired() })
}

// missedSome reports, once there is room again, that records were turned away.
func (b *backlog) missedSome() (missed bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.records) < maxBacklog/2 {
		missed, b.overflowed = b.overflowed, false
	}
	return missed
}

func (b *backlog) size() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.records)
}
