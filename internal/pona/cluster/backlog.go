package cluster

import (
	"maps"
	"sync"
	"time"
)

// maxBacklog bounds the backlog's memory in a long outage. The next scan of the local stores finds the records that did not fit.
const maxBacklog = 50_000

type recordID struct {
	kind Kind
	key  string
}

// backlog holds the highest version of each record that is waiting to be stored in
// JetStream. Calls add to it, so its lock is held only to work on the map.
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
	old, has := b.records[id]
	switch {
	case !has && len(b.records) >= maxBacklog:
		b.overflowed = true
	case !has || r.Version.Compare(old.Version) > 0:
		b.records[id] = r
	}
}

func (b *backlog) peek(atMost int) (records []Record) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, r := range b.records {
		records = append(records, r)
		if len(records) == atMost {
			break
		}
	}
	return records
}

// done removes a record that has been stored, unless a newer version has replaced it meanwhile.
func (b *backlog) done(r Record) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if id := (recordID{r.Kind, r.Key}); b.records[id].Version == r.Version {
		delete(b.records, id)
	}
}

// prune removes the expired records, so that an outage does not keep personal data beyond its retention time.
func (b *backlog) prune() {
	now := time.Now()
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.records, func(_ recordID, r Record) bool { return r.expiredAt(now) })
}

// takeOverflow reports that records were dropped for lack of room. It does so once, when the backlog is half empty again.
func (b *backlog) takeOverflow() (missed bool) {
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
