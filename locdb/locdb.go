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
	// maxClaimedPorts limits the memory that unauthenticated senders can use.
	maxClaimedPorts = 20_000
)

// Both buckets are keyed by the node's address.
var reportsBucket, attachmentsBucket = []byte("reports"), []byte("attachments")

// DB holds what a site's nodes have reported about their ports. It answers from memory, and is safe for concurrent use.
// The zero value is an empty database without a file.
type DB struct {
	file *bbolt.DB

	mu           sync.RWMutex
	reports      map[chain.MAC][]Port
	claims       map[chain.MAC][]Port // from unenrolled relays; never saved, and never used instead of a report
	attachments  map[chain.MAC]Attachment
	trunks       trunks // derived from attachments
	claimedPorts int
	unsaved      map[chain.MAC]bool
	version      uint64
}

// Open opens a database, and creates the file if it does not exist.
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
			_ = json.Unmarshal(tx.Bucket(attachmentsBucket).Get(node), &a) // There may be none. The relay's next ping supplies one.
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

// Report replaces the ports of an authenticated node. [DB.Save] writes them to disk.
func (db *DB) Report(node chain.MAC, ports []Port) {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.reports == nil {
		db.reports = map[chain.MAC][]Port{}
	}
	// A node whose location has changed has probably been moved, so its new upstream port is not reported as a move.
	if a, ok := db.attachments[node]; ok && relocated(db.reports[node], ports) {
		a.Usual = nil
		db.setAttachment(node, a)
	}
	db.reports[node] = ports
	db.markChanged(node)
}

func relocated(was, is []Port) bool {
	return slices.ContainsFunc(is, func(p Port) bool {
		return slices.ContainsFunc(was, func(old Port) bool { return old.Number == p.Number && old.Digest != p.Digest })
	})
}

// markChanged raises the version, and queues the node for [DB.Save]. The caller holds db.mu.
func (db *DB) markChanged(node chain.MAC) {
	db.version++
	if db.file == nil {
		return
	} else if db.unsaved == nil {
		db.unsaved = map[chain.MAC]bool{}
	}
	db.unsaved[node] = true
}

// Version returns a number that rises with every change.
func (db *DB) Version() uint64 {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.version
}

// Claim replaces the ports that an unauthenticated sender reports for a node. Beyond 20,000 ports in all, other claims
// are evicted.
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

func (db *DB) takeUnsaved() map[chain.MAC]bool {
	db.mu.Lock()
	defer db.mu.Unlock()
	nodes := db.unsaved
	db.unsaved = nil
	return nodes
}

// lookUp returns a node, and whether it has reported.
func (db *DB) lookUp(address chain.MAC) (_ Node, reported bool) {
	db.mu.RLock()
	defer db.mu.RUnlock()
	ports, reported := db.reports[address]
	return Node{address, ports, db.attachments[address]}, reported
}

// Save writes the nodes that have changed to the file.
func (db *DB) Save() error {
	nodes := db.takeUnsaved()
	if nodes == nil {
		return nil
	}
	err := db.file.Update(func(tx *bbolt.Tx) (err error) {
		for node := range nodes {
			n, reported := db.lookUp(node)
			reports, attachments := tx.Bucket(reportsBucket), tx.Bucket(attachmentsBucket)
			if reported {
				err = errors.Join(err, put(reports, node, n.Ports), put(attachments, node, n.Attachment))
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
			db.markChanged(node)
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
