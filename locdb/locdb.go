// Package locdb knows where a site's ports are, and resolves a chain to a place.
package locdb

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"

	"go.etcd.io/bbolt"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/util/boltfile"
)

const (
	formatVersion = 1
	// maxClaimedPorts bounds what strangers can make us hold.
	maxClaimedPorts = 20_000
)

// Both are keyed by node.
var reportsBucket, attachmentsBucket = []byte("reports"), []byte("attachments")

// DB answers from memory, and is safe for concurrent use. The zero value has no file.
type DB struct {
	file *bbolt.DB

	mu           sync.RWMutex
	reports      map[chain.MAC][]Port
	claims       map[chain.MAC][]Port // never saved, and never in place of a report
	attachments  map[chain.MAC]Attachment
	trunks       trunks // of the attachments
	claimedPorts int
	unsaved      map[chain.MAC]bool
	version      uint64
}

// Open opens or makes a database.
func Open(path string) (*DB, error) {
	file, err := boltfile.Open(path, formatVersion, reportsBucket, attachmentsBucket)
	if err != nil {
		return nil, err
	}
	db := &DB{file: file, reports: map[chain.MAC][]Port{}}
	err = file.View(func(tx *bbolt.Tx) error {
		return tx.Bucket(reportsBucket).ForEach(func(node, value []byte) error {
			var ports []Port
			if err := json.Unmarshal(value, &ports); err != nil || len(node) != len(chain.MAC{}) {
				return fmt.Errorf("%s: the report of node %x is damaged", path, node)
			}
			var a Attachment
			_ = json.Unmarshal(tx.Bucket(attachmentsBucket).Get(node), &a) // there may be none, and the next ping brings one
			db.reports[chain.MAC(node)] = ports
			db.setAttachment(chain.MAC(node), a)
			return nil
		})
	})
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return db, nil
}

// Report replaces the ports of a node that has proved who it is. [DB.Save] puts them on disk.
func (db *DB) Report(node chain.MAC, ports []Port) {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.reports == nil {
		db.reports = map[chain.MAC][]Port{}
	}
	// A node that has been given another location may well have been moved.
	if a, ok := db.attachments[node]; ok && relocated(db.reports[node], ports) {
		a.Usual = nil
		db.setAttachment(node, a)
	}
	db.reports[node] = ports
	db.touch(node)
}

func relocated(was, is []Port) bool {
	return slices.ContainsFunc(is, func(p Port) bool {
		return slices.ContainsFunc(was, func(old Port) bool { return old.Number == p.Number && old.Digest != p.Digest })
	})
}

// touch needs the lock.
func (db *DB) touch(node chain.MAC) {
	if db.version++; db.file == nil {
		return
	} else if db.unsaved == nil {
		db.unsaved = map[chain.MAC]bool{}
	}
	db.unsaved[node] = true
}

// Version grows with every change.
func (db *DB) Version() uint64 {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.version
}

// Claim replaces the ports that somebody says a node has. When there are too many, others make room.
func (db *DB) Claim(node chain.MAC, ports []Port) {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.claims == nil {
		db.claims = map[chain.MAC][]Port{}
	}
	db.version++
	db.claimedPorts += len(ports) - len(db.claims[node])
	delete(db.claims, node)
	for other, theirs := range db.claims {
		if db.claimedPorts <= maxClaimedPorts {
			break
		}
		db.claimedPorts -= len(theirs)
		delete(db.claims, other)
	}
	if len(ports) > 0 {
		db.claims[node] = ports
	}
}

// Save writes what has changed.
func (db *DB) Save() error {
	db.mu.Lock()
	nodes := db.unsaved
	db.unsaved = nil
	db.mu.Unlock()
	if nodes == nil {
		return nil
	}
	err := db.file.Update(func(tx *bbolt.Tx) (err error) {
		for node := range nodes {
			db.mu.RLock()
			ports, known := db.reports[node]
			attachment := db.attachments[node]
			db.mu.RUnlock()
			reports, attachments := tx.Bucket(reportsBucket), tx.Bucket(attachmentsBucket)
			if known {
				err = errors.Join(err, put(reports, node, ports), put(attachments, node, attachment))
			} else {
				err = errors.Join(err, reports.Delete(node[:]), attachments.Delete(node[:]))
			}
		}
		return err
	})
	if err != nil {
		db.mu.Lock()
		defer db.mu.Unlock()
		for node := range nodes {
			db.touch(node)
		}
	}
	return err
}

func put[T any](bucket *bbolt.Bucket, node chain.MAC, value T) error {
	encoded, err := json.Marshal(value)
	return errors.Join(err, bucket.Put(node[:], encoded))
}

// Close saves and closes the file.
func (db *DB) Close() error {
	if db.file == nil {
		return nil
	}
	return errors.Join(db.Save(), db.file.Close())
}
