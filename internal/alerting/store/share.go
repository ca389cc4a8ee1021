package store

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/pona/cluster"
)

// A document may be larger than a NATS message, so it goes in records of its own, which a head names by their digests.
// When a message is ended its head is replaced, so a PONA that joins later does not sound it while it catches up.
const (
	HeadKind  cluster.Kind = "alert"
	PieceKind cluster.Kind = "alert-piece"

	pieceSize = 32 << 10
)

type head struct {
	Message
	Pieces []string `json:"pieces,omitempty"`
}

func pieceKey(name string, piece []byte) string {
	return fmt.Sprintf("%s/%x", name, sha256.Sum256(piece))
}

func (m Message) records() (records []cluster.Record) {
	name, h := m.name(), head{Message: m.withoutDocument()}
	for piece := range slices.Chunk(m.Document, pieceSize) {
		key := pieceKey(name, piece)
		h.Pieces = append(h.Pieces, key)
		records = append(records, cluster.Record{Kind: PieceKind, Key: key, Version: cluster.Version{Stamp: m.Expires.Unix()}, Expires: m.Expires, Value: piece})
	}
	value, _ := json.Marshal(h) // it is plain data
	version := cluster.Version{Stamp: -m.Received.UnixNano()}
	// One that has expired here ranks lowest, since it may be only our clock that says so.
	if version.Term = map[State]int64{Updated: 2, Cancelled: 3}[m.Ended]; m.Document != nil {
		version.Term = 1
	}
	return append(records, cluster.Record{Kind: HeadKind, Key: name, Version: version, Expires: m.keepUntil(), Value: value})
}

// Records returns all that the other PONAs should have.
func (s *Store) Records(now time.Time) []cluster.Record {
	var all []Message
	s.change(func(l *ledger) { all = slices.Collect(maps.Values(l.messages)) })
	return recordsOf(now, all)
}

// News returns the records of what has changed here since it was last called.
func (s *Store) News(now time.Time) []cluster.Record {
	var changed []Message
	s.change(func(l *ledger) {
		for name := range s.unshared {
			changed = append(changed, l.messages[name])
		}
		clear(s.unshared)
	})
	return recordsOf(now, changed)
}

func recordsOf(now time.Time, messages []Message) (records []cluster.Record) {
	for _, m := range messages {
		if !m.State(now).Live() {
			m = m.withoutDocument()
		}
		if m.matters(now) {
			records = append(records, m.records()...)
		}
	}
	return records
}

// Receive takes another PONA's record, in any order. It is quick, and leaves the work to [Store.Merge].
func (s *Store) Receive(now time.Time, r cluster.Record) { s.inbox.put(now, r) }

// Merge adds the messages of which every record has been received, and returns how many were new.
func (s *Store) Merge(now time.Time) (added int) {
	var messages []Message
	for _, m := range s.inbox.takeWhole(now) {
		if ours, has := s.get(m.name()); (!has || !ours.sameAs(m)) && m.readArea() == nil {
			messages = append(messages, m)
		}
	}
	if len(messages) == 0 {
		return 0
	}
	s.change(func(l *ledger) {
		for _, outcome := range l.merge(now, messages...) {
			if !outcome.Duplicate {
				added++
			}
		}
		spare(l, messages, s.unshared, s.unsaved)
	})
	return added
}
