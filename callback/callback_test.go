package callback

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.etcd.io/bbolt"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

var noon = time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)

func binding(token string, id chain.ConnectionID, lasts time.Duration) Binding {
	return Binding{Token: token, Connection: id, Keys: []byte{1, 2, 3}, Chain: chain.Chain{4, 5, 6}, Expires: noon.Add(lasts)}
}

func open(t *testing.T, path string, bindings ...Binding) *Store {
	s, err := Open(path)
	testenv.Check(t, err)
	t.Cleanup(func() { s.Close() })
	testenv.Check(t, s.Put(bindings...))
	return s
}

func newPath(t *testing.T) string { return filepath.Join(t.TempDir(), "bindings.db") }

func holds(t *testing.T, s *Store, want Binding) {
	t.Helper()
	byToken, err := s.ByToken(noon, want.Token)
	testenv.Check(t, err)
	byConnection, err := s.ByConnection(noon, want.Connection)
	testenv.Check(t, err)
	if diff := cmp.Diff(want, byToken) + cmp.Diff(want, byConnection); diff != "" {
		t.Error(diff)
	}
}

func lacks(t *testing.T, s *Store, now time.Time, token string) {
	t.Helper()
	if b, err := s.ByToken(now, token); !errors.Is(err, ErrNotFound) {
		t.Errorf("token %q: got %+v, %v", token, b, err)
	}
}

func TestBindingsSurviveARestart(t *testing.T) {
	path, kept, replacement := newPath(t), binding("a", 1<<64-1, time.Hour), binding("c", 2, time.Hour)
	testenv.Check(t, open(t, path, kept, binding("b", 2, time.Hour), replacement).Close())
	s := open(t, path)
	holds(t, s, kept)
	holds(t, s, replacement)
	for _, token := range []string{"b", "never made", ""} {
		lacks(t, s, noon, token)
	}
}

func TestExpiry(t *testing.T) {
	long := binding("long", 2, 2*time.Hour)
	s := open(t, newPath(t), binding("short", 1, time.Hour), long)
	lacks(t, s, noon.Add(time.Hour), "short")
	expire(t, s)
	holds(t, s, long)
	testenv.Check(t, s.db.View(func(tx *bbolt.Tx) error {
		if bindings, tokens := tx.Bucket(bindingsBucket).Stats().KeyN, tx.Bucket(tokensBucket).Stats().KeyN; bindings != 1 || tokens != 1 {
			t.Errorf("%d bindings and %d tokens are left", bindings, tokens)
		}
		return nil
	}))
}

func TestTokenOutlivesTheConnectionItLeft(t *testing.T) {
	moved := binding("a", 2, 2*time.Hour)
	s := open(t, newPath(t), binding("a", 1, time.Hour), moved)
	expire(t, s)
	holds(t, s, moved)
}

func TestNewToken(t *testing.T) {
	if token := NewToken(); !regexp.MustCompile(`^[a-z0-9]{26,}$`).MatchString(token) || token == NewToken() {
		t.Errorf("got %q", token)
	}
}

// sample writes a file without the code under test.
func sample(t *testing.T, version string) string {
	path := newPath(t)
	db, err := bbolt.Open(path, 0o600, nil)
	testenv.Check(t, err)
	defer db.Close()
	const id = "\x00\x00\x00\x00\x00\x00\x01\x02"
	testenv.Check(t, db.Update(func(tx *bbolt.Tx) (err error) {
		for _, row := range [][3]string{
			{"meta", "version", version},
			{"tokens", "abc", id},
			{"bindings", id, `{"token":"abc","connection":258,"keys":"AQID","chain":"BAUG","expires":"2026-01-02T13:00:00Z"}`},
		} {
			bucket, _ := tx.CreateBucket([]byte(row[0]))
			err = errors.Join(err, bucket.Put([]byte(row[1]), []byte(row[2])))
		}
		return err
	}))
	return path
}

func TestFormat(t *testing.T) {
	holds(t, open(t, sample(t, "1")), binding("abc", 258, time.Hour))
	path := sample(t, "2")
	if _, err := Open(path); err == nil || err.Error() != path+`: format version "2", but this program reads version 1` {
		t.Errorf("got %v", err)
	}
}

func expire(t *testing.T, s *Store) {
	t.Helper()
	removed, err := s.Expire(noon.Add(time.Hour))
	if err != nil || !removed {
		t.Fatalf("removed: %v, %v", removed, err)
	}
}

func TestScrubLeavesNoTraceOfWhatHasExpired(t *testing.T) {
	path, bindings := newPath(t), []Binding{binding("private", 1, time.Hour)}
	for i := range 600 {
		bindings = append(bindings, binding(fmt.Sprint("kept", i), chain.ConnectionID(i+2), 2*time.Hour))
	}
	s := open(t, path, bindings...)
	inFile := func() bool {
		content, err := os.ReadFile(path)
		testenv.Check(t, err)
		return bytes.Contains(content, []byte("private"))
	}
	expire(t, s)
	if !inFile() {
		t.Error("removing was enough")
	}
	testenv.Check(t, s.Scrub())
	if inFile() {
		t.Error("it is still in the file")
	}
	bindings = append(bindings[1:], binding("later", 1000, time.Hour))
	testenv.Check(t, errors.Join(s.Put(bindings[600]), s.Close()))
	if diff := cmp.Diff(bindings, slices.Collect(open(t, path).All(noon))); diff != "" {
		t.Error(diff)
	}
}
