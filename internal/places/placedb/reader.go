// Package placedb stores a site's location database in one bbolt file, with a history of its changes.
//
// An entry is called a place. It maps a key, such as a switch port, a BSSID or a subnet, to a location and callback
// numbers. A named place, such as a building, has a name as its key, and other places can inherit from it.
//
// # Concurrency
//
// The file is never changed in place. A [Writer] holds a file lock, changes a copy, and renames the copy over the file.
// A [Reader] takes no such lock and keeps the version that it opened, so a daemon never waits for a command.
package placedb

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"strconv"
	"time"

	"go.etcd.io/bbolt"

	"github.com/emsvc/emsvc/internal/places/placekey"
)

// FileName is the file's name in a PONA's state directory. Changed is the notice that tells a running PONA that the
// file was replaced.
const (
	FileName = "places.db"
	Changed  = "places-changed"
)

const formatVersion = 1

var (
	metaBucket      = []byte("meta")
	versionKey      = []byte("version")
	placesBucket    = []byte("places")    // It maps a key to a record.
	locationsBucket = []byte("locations") // It maps a locationID to a location.
	historyBucket   = []byte("history")   // It maps a revision's number to the revision.
	changesBucket   = []byte("changes")   // It maps a revision's number and a key to a change.
)

// Reader reads the file as it was when it was opened. It is safe for concurrent use.
type Reader struct {
	path string
	file *bbolt.DB // It is nil if the file does not exist yet.
	// txs runs the transactions on file.
	txs transactions
	// These are the prefix lengths in use, longest first. A look-up tries only these.
	bssids, subnets4, subnets6 []int
}

// view is the buckets within one transaction.
type view struct{ places, locations *bbolt.Bucket }

func viewOf(tx *bbolt.Tx) view {
	return view{places: tx.Bucket(placesBucket), locations: tx.Bucket(locationsBucket)}
}

// Open opens the database for reading. It reads only a few pages, and treats a missing file as an empty database.
func Open(path string) (*Reader, error) {
	r := &Reader{path: path}
	info, err := os.Stat(path)
	if errors.Is(err, os.ErrNotExist) {
		return r, nil
	} else if err != nil {
		return nil, err
	}
	err = recoverDamage(func() (err error) {
		r.file, err = bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true, Timeout: time.Second})
		if errors.Is(err, os.ErrPermission) {
			return err
		} else if err != nil {
			return damaged(err.Error())
		}
		return r.txs.view(r.file, func(tx *bbolt.Tx) error { return r.checkAndIndex(tx, info.Size()) })
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), r.Close())
	}
	return r, nil
}

// checkAndIndex checks the file's size and version, and finds the prefix lengths that its keys use.
func (r *Reader) checkAndIndex(tx *bbolt.Tx, size int64) error {
	if size < tx.Size() {
		return damaged("cut short")
	}
	if found := tx.Bucket(metaBucket).Get(versionKey); string(found) != strconv.Itoa(formatVersion) {
		return fmt.Errorf("format version %q, but this program reads version %d", found, formatVersion)
	}
	places := tx.Bucket(placesBucket).Cursor()
	r.bssids = prefixLengths(places, placekey.KindBSSID)
	r.subnets4 = prefixLengths(places, placekey.KindSubnet4)
	r.subnets6 = prefixLengths(places, placekey.KindSubnet6)
	return nil
}

func prefixLengths(places *bbolt.Cursor, kind placekey.Kind) (used []int) {
	for length := 128; length >= 0; length-- {
		prefix := []byte{byte(kind), byte(length)}
		if key, _ := places.Seek(prefix); len(key) > len(prefix) && bytes.HasPrefix(key, prefix) {
			used = append(used, length)
		}
	}
	return used
}

func damaged(cause string) error {
	return fmt.Errorf("damaged: move it away, and import the locations again (%s)", cause)
}

// recoverDamage runs f, and turns bbolt's panic on a damaged page into an error. A call then goes on without that place.
func recoverDamage(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = damaged(fmt.Sprint(cause))
		}
	}()
	return f()
}

// read calls f in a read transaction. It does nothing if there is no file.
func (r *Reader) read(f func(view) error) error {
	if r.file == nil {
		return nil
	}
	err := recoverDamage(func() error {
		return r.txs.view(r.file, func(tx *bbolt.Tx) error { return f(viewOf(tx)) })
	})
	if err != nil {
		return fmt.Errorf("%s: %w", r.path, err)
	}
	return nil
}

// Close waits for look-ups that are under way. Later ones fail.
func (r *Reader) Close() error {
	if r.file == nil {
		return nil
	}
	return r.txs.close(r.file)
}
