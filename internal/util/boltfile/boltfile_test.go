package boltfile

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"go.etcd.io/bbolt"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

var things = []byte("things")

// filled makes a database of several pages, and returns its path and contents.
func filled(t *testing.T, version int) (string, []byte) {
	path := filepath.Join(t.TempDir(), "test.db")
	db, err := Open(path, version, things)
	testenv.Check(t, err)
	testenv.Check(t, db.Update(func(tx *bbolt.Tx) error {
		for i := range 30 {
			testenv.Check(t, tx.Bucket(things).Put(fmt.Append(nil, "key", i), bytes.Repeat([]byte("value"), 200)))
		}
		return nil
	}))
	testenv.Check(t, db.Close())
	contents, err := os.ReadFile(path)
	testenv.Check(t, err)
	return path, contents
}

func refused(t *testing.T, path, want string) {
	t.Helper()
	if _, err := Open(path, 1, things, []byte("more")); err == nil || !strings.HasPrefix(err.Error(), path+": "+want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func TestNewerVersionIsLeftAlone(t *testing.T) {
	path, before := filled(t, 2)
	refused(t, path, `format version "2", but this program reads version 1`)
	if after, _ := os.ReadFile(path); !bytes.Equal(before, after) {
		t.Error("the file was changed")
	}
}

func TestFileInUse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path, _ := filled(t, 1)
		db, err := Open(path, 1)
		testenv.Check(t, err)
		defer db.Close()
		refused(t, path, "in use by another process")
	})
}

// A daemon can go on without its database, but not after a panic.
func TestDamageIsAnError(t *testing.T) {
	_, whole := filled(t, 1)
	page := os.Getpagesize()
	leaf := bytes.Index(whole, []byte("key17")) / page * page
	for name, contents := range map[string][]byte{
		"text":      []byte("not a database"),
		"cut short": whole[:4*page],
		"zeros":     slices.Concat(whole[:2*page], make([]byte, len(whole)-2*page)),
		"one page":  slices.Concat(whole[:leaf], make([]byte, page), whole[leaf+page:]),
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "test.db")
			testenv.Check(t, os.WriteFile(path, contents, 0o600))
			refused(t, path, "")
		})
	}
}
