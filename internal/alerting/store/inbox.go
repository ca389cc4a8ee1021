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
	// orphanLife is how long a record waits for the rest of its message. It exceeds the ten
	// minutes after which the cluster delivers every record again.
	orphanLife = 15 * time.Minute
)

// inbox holds the cluster records that are waiting for the rest of their message, by key. The goroutine that
// merges calls' bindings also puts records here, so the lock is held only to work on the maps.
type inbox struct {
	mu            sync.Mutex
	heads, pieces map[string]arrival
}

type arrival struct {
	cluster.Record
	at time.Time
}

// put adds a record, unless the inbox is full or has a later version of it.
func (b *inbox) put(now time.Time, r cluster.Record) {
	b.mu.Lock()
	defer b.mu.Unlock()
	into, room := b.heads, maxMessages
	if r.Kind == PieceKind {
		into, room = b.pieces, maxPieces
	}
	old, has := into[r.Key]
	if has && r.Version.Compare(old.Version) >= 0 || !has && len(into) < room {
		r.Value = bytes.Clone(r.Value)
		into[r.Key] = arrival{r, now}
	}
}

// takeComplete removes and returns the messages whose records have all arrived.
// An alert that has expired is returned even without its document. Decoding and copying happen without the lock.
func (b *inbox) takeComplete(now time.Time) (messages []Message) {
	heads, pieces := b.snapshot()
	for key, arrived := range heads {
		var h head
		if err := json.Unmarshal(arrived.Value, &h); err != nil || len(h.Pieces) > bulletin.MaxDocument/pieceSize {
			b.remove(key, arrived, nil)
			continue
		}
		document, complete := assemble(pieces, h.Pieces)
		switch {
		case complete:
			b.remove(key, arrived, h.Pieces)
		case !now.Before(h.Expires):
			b.remove(key, arrived, nil)
		default:
			continue
		}
		h.Document = document
		messages = append(messages, h.Message)
	}
	b.dropOrphans(now)
	return messages
}

func (b *inbox) snapshot() (heads, pieces map[string]arrival) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return maps.Clone(b.heads), maps.Clone(b.pieces)
}

// remove deletes a head and its pieces. If a later version of the head has arrived meanwhile, they all stay for that.
func (b *inbox) remove(key string, taken arrival, pieces []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.heads[key].Version != taken.Version {
		return
	}
	delete(b.heads, key)
	for _, piece := range pieces {
		delete(b.pieces, piece)
	}
}

func (b *inbox) dropOrphans(now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	orphaned := func(_ string, a arrival) bool { return now.Sub(a.at) > orphanLife }
	maps.DeleteFunc(b.heads, orphaned)
	maps.DeleteFunc(b.pieces, orphaned)
}

// assemble joins the pieces of a document, if all of them are there.
func assemble(pieces map[string]arrival, keys []string) (document []byte, complete bool) {
	for _, key := range keys {
		if _, has := pieces[key]; !has {
			return nil, false
		}
	}
	for _, key := range keys {
		document = append(document, pieces[key].Value...)
	}
	return document, true
}
