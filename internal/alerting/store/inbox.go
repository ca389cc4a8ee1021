package store

import (
	"bytes"
	"encoding/json"
	"maps"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/pona/cluster"
)

const (
	maxPieces = maxLive + 2*maxLiveBytes/pieceSize
	// strayLife outlasts the ten minutes after which the cluster gives every record again.
	strayLife = 15 * time.Minute
)

// inbox has the records that wait for the rest of their message, by key.
type inbox struct {
	mu            sync.Mutex
	heads, pieces map[string]arrival
}

type arrival struct {
	cluster.Record
	at time.Time
}

func (b *inbox) put(now time.Time, r cluster.Record) {
	b.mu.Lock()
	defer b.mu.Unlock()
	into, room := b.heads, maxMessages
	if r.Kind == PieceKind {
		into, room = b.pieces, maxPieces
	}
	if old, has := into[r.Key]; has && r.Version.Compare(old.Version) >= 0 || !has && len(into) < room {
		r.Value = bytes.Clone(r.Value)
		into[r.Key] = arrival{r, now}
	}
}

func (b *inbox) takeWhole(now time.Time) (messages []Message) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for key, arrived := range b.heads {
		var h head
		if json.Unmarshal(arrived.Value, &h) != nil || len(h.Pieces) > bulletin.MaxDocument/pieceSize {
			delete(b.heads, key)
		} else if b.has(h.Pieces) || !now.Before(h.Expires) {
			delete(b.heads, key)
			h.Document = b.take(h.Pieces)
			messages = append(messages, h.Message)
		}
	}
	stray := func(_ string, a arrival) bool { return now.Sub(a.at) > strayLife }
	maps.DeleteFunc(b.heads, stray)
	maps.DeleteFunc(b.pieces, stray)
	return messages
}

func (b *inbox) has(keys []string) bool {
	for _, key := range keys {
		if _, has := b.pieces[key]; !has {
			return false
		}
	}
	return true
}

// take returns nothing unless it has every piece, as for an alert that has expired.
func (b *inbox) take(keys []string) (document []byte) {
	if !b.has(keys) {
		return nil
	}
	for _, key := range keys {
		document = append(document, b.pieces[key].Value...)
	}
	for _, key := range keys { // only now, since a piece may come twice in one document
		delete(b.pieces, key)
	}
	return document
}
