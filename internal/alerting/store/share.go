package store

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/pona/cluster"
)

// A message is shared with other PONAs as one head record and its piece records. The document is split into pieces because
// it may be larger than a NATS message, and the head lists them by their digests. When a message is ended, its head is
// replaced, so that a PONA that joins later does not broadcast the alert while it catches up.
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
	value, _ := json.Marshal(h) // Plain data always encodes.
	version := cluster.Version{Stamp: -m.Received.UnixNano()}
	// A message that has expired here gets the lowest term, because only this PONA's clock may say so.
	version.Term = map[State]int64{Updated: 2, Cancelled: 3}[m.Ended]
	if m.Document != nil {
		version.Term = 1
	}
	return append(records, cluster.Record{Kind: HeadKind, Key: name, Version: version, Expires: m.keepUntil(), Value: value})
}

// Records returns the cluster records of all the messages that the other PONAs should have.
func (s *Store) Records(now time.Time) []cluster.Record { return recordsOf(now, s.all()) }

// News returns the cluster records of the messages that have changed here since the last call.
func (s *Store) News(now time.Time) []cluster.Record {
	var changed []Message
	s.change(func(tb *table) {
		for name := range s.unshared {
			changed = append(changed, tb.messages[name])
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
		if m.worthSharing(now) {
			records = append(records, m.records()...)
		}
	}
	return records
}

// Receive queues another PONA's record. Records may come in any order. It returns quickly, and leaves the work to [Store.Merge].
func (s *Store) Receive(now time.Time, r cluster.Record) { s.inbox.put(now, r) }

// Merge adds the messages whose records have all been received, and returns how many were new.
func (s *Store) Merge(now time.Time) (added int) {
	var messages []Message
	for _, m := range s.inbox.takeComplete(now) {
		if ours, has := s.get(m.name()); (!has || !ours.sameAs(m)) && m.readArea() == nil {
			messages = append(messages, m)
		}
	}
	if len(messages) == 0 {
		return 0
	}
	s.change(func(tb *table) {
		for _, outcome := range tb.merge(now, messages...) {
			if !outcome.Duplicate {
				added++
			}
		}
		skipEcho(tb, messages, s.unshared, s.unsaved)
	})
	return added
}
