// Package placedb is the file of a site's places. It is never changed in place, but replaced by a
// changed copy: so a daemon only maps it, and never waits for a command.
package placedb

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"strconv"
	"time"

	"go.etcd.io/bbolt"

	"github.com/emsvc/emsvc/internal/places/placekey"
)

// FileName is the file's name in a PONA's state directory, and Changed the notice that it was replaced.
const (
	FileName = "places.db"
	Changed  = "places-changed"
)

const formatVersion = 1

var (
	metaBucket      = []byte("meta")
	versionKey      = []byte("version")
	placesBucket    = []byte("places")    // key to record
	locationsBucket = []byte("locations") // id to location
	historyBucket   = []byte("history")   // number to revision
	changesBucket   = []byte("changes")   // number and key to change
)

// Reader reads the file as it was when it was opened. It is safe for concurrent use.
type Reader struct {
	path string
	file *bbolt.DB // nil if there is none yet
	// The lengths of prefix in use, longest first, so that a look-up tries no others.
	bssids, subnets4, subnets6 []int
}

// view is the buckets within one transaction.
type view struct{ places, locations *bbolt.Bucket }

func viewOf(tx *bbolt.Tx) view {
	return view{places: tx.Bucket(placesBucket), locations: tx.Bucket(locationsBucket)}
}

// Open reads only a few pages. A missing file is an empty database.
func Open(path string) (*Reader, error) {
	r := &Reader{path: path}
	info, err := os.Stat(path)
	if errors.Is(err, os.ErrNotExist) {
		return r, nil
	} else if err != nil {
		return nil, err
	}
	err = guarded(func() (err error) {
		if r.file, err = bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true, Timeout: time.Second}); errors.Is(err, os.ErrPermission) {
			return err
		} else if err != nil {
			return damaged(err.Error())
		}
		return r.file.View(func(tx *bbolt.Tx) error { return r.survey(tx, info.Size()) })
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), r.Close())
	}
	return r, nil
}

func (r *Reader) survey(tx *bbolt.Tx, size int64) error {
	if size < tx.Size() {
		return damaged("cut short")
	}
	if found := tx.Bucket(metaBucket).Get(versionKey); string(found) != strconv.Itoa(formatVersion) {
		return fmt.Errorf("format version %q, but this program reads version %d", found, formatVersion)
	}
	places := tx.Bucket(placesBucket).Cursor()
	r.bssids, r.subnets4, r.subnets6 = lengths(places, placekey.KindBSSID), lengths(places, placekey.KindSubnet4), lengths(places, placekey.KindSubnet6)
	return nil
}

func lengths(places *bbolt.Cursor, kind placekey.Kind) (used []int) {
	for length := byte(128); length <= 128; length-- {
		if key, _ := places.Seek([]byte{byte(kind), length}); len(key) > 2 && key[0] == byte(kind) && key[1] == length {
			used = append(used, int(length))
		}
	}
	return used
}

func damaged(cause string) error {
	return fmt.Errorf("damaged: move it away, and import the places again (%s)", cause)
}

// guarded turns bbolt's panic on a damaged page into an error, so that a call goes on without that place.
func guarded(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = damaged(fmt.Sprint(cause))
		}
	}()
	return f()
}

// read does not call f if there is no file.
func (r *Reader) read(f func(view) error) error {
	if r.file == nil {
		return nil
	}
	err := guarded(func() error { return r.file.View(func(tx *bbolt.Tx) error { return f(viewOf(tx)) }) })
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
	return r.file.Close()
}
