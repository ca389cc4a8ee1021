package placedb

import (
	"sync"

	"go.etcd.io/bbolt"
)

// transactions runs read transactions on a file that someone may truncate while it is mapped, as `cp` does to its target.
//
// When bbolt begins a transaction, it reads the mapped file with its own locks held. If that read faults, the locks stay
// held, and every later call into bbolt blocks for ever. This type notices such a fault, and calls bbolt no more.
type transactions struct {
	// running is held for reading during each transaction, so that close can wait for them.
	running sync.RWMutex
	// mu is held during each call that takes bbolt's locks.
	mu      sync.Mutex
	faulted bool
}

// view calls f in a read transaction. It panics on a damaged page, as bbolt does.
func (t *transactions) view(file *bbolt.DB, f func(*bbolt.Tx) error) error {
	t.running.RLock()
	defer t.running.RUnlock()
	tx, err := t.begin(file)
	if err != nil {
		return err
	}
	defer t.end(tx)
	return f(tx)
}

func (t *transactions) begin(file *bbolt.DB) (*bbolt.Tx, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.faulted {
		return nil, damaged("cut short while it was open")
	}
	t.faulted = true // This stays set if Begin panics.
	tx, err := file.Begin(false)
	t.faulted = false
	return tx, err
}

func (t *transactions) end(tx *bbolt.Tx) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.faulted {
		_ = tx.Rollback() // It fails only for a transaction that has already ended.
	}
}

// close waits for the transactions that are under way, and closes the file. After a fault, the file has to stay open.
func (t *transactions) close(file *bbolt.DB) error {
	t.running.Lock()
	defer t.running.Unlock()
	if t.faulted {
		return nil
	}
	return file.Close()
}
