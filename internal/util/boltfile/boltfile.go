// Package boltfile opens bbolt databases, checks them for damage, and records the version of their format.
package boltfile

import (
	"errors"
	"fmt"
	"runtime/debug"
	"strconv"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

var (
	metaBucket = []byte("meta")
	versionKey = []byte("version")
)

// Open opens or creates a database with these buckets. If the database has another version, Open fails and changes
// nothing.
func Open(path string, version int, buckets ...[]byte) (*bbolt.DB, error) {
	db, err := openChecked(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		for _, name := range append(buckets, metaBucket) {
			if _, err := tx.CreateBucketIfNotExists(name); err != nil {
				return err
			}
		}
		meta, ours := tx.Bucket(metaBucket), strconv.Itoa(version)
		if found := meta.Get(versionKey); found != nil && string(found) != ours {
			return fmt.Errorf("format version %q, but this program reads version %s", found, ours)
		}
		return meta.Put(versionKey, []byte(ours))
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), db.Close())
	}
	return db, nil
}

// openChecked opens a database and reads every page. bbolt panics on a damaged page, so that must happen here, where it
// becomes an error, and not during a call.
func openChecked(path string) (db *bbolt.DB, err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true)) // A truncated file causes a fault in its memory mapping.
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("damaged: restore it from a backup, or move it away to start with an empty one (%v)", cause)
		}
		if err != nil && db != nil {
			err = errors.Join(err, db.Close())
		}
	}()
	db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, errors.New("in use by another process")
	} else if err != nil {
		return nil, err
	}
	return db, db.View(func(tx *bbolt.Tx) error {
		return tx.ForEach(func(_ []byte, bucket *bbolt.Bucket) error {
			return bucket.ForEach(func(_, _ []byte) error { return nil })
		})
	})
}
