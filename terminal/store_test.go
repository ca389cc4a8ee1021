package terminal

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// Every later release must open this as it stands.
const (
	version1Name = "ab01000000000000.json"
	version1File = `{
  "format": "terminal connection",
  "version": 1,
  "data": {
    "keys": {
      "site_key_number": 1,
      "encapsulated": "ab01000000000000000000000000000000000000000000000000000000000000",
      "secret": "0200000000000000000000000000000000000000000000000000000000000000"
    },
    "site_key": {"number": 1, "key": "0300000000000000000000000000000000000000000000000000000000000000"},
    "expires": "2030-01-02T03:04:05Z"
  }
}`
)

var version1 = savedConnection{
	Keys:    connection.Keys{SiteKeyNumber: 1, Encapsulated: sitekey.Key{0xAB, 1}, Secret: sitekey.Key{2}},
	SiteKey: sitekey.SealingKey{Number: 1, Key: sitekey.Key{3}},
	Expires: time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC),
}

// process opens a store as a separate process would, since the locks belong to the open file.
func process(t *testing.T, dir string) *store {
	s := openStore(dir, slog.New(slog.DiscardHandler))
	t.Cleanup(func() { _ = s.close() })
	return s
}

func writeFile(t *testing.T, dir, name, text string) {
	t.Helper()
	if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestVersion1ConnectionOpensBesideBrokenOnes(t *testing.T) {
	dir := t.TempDir()
	writeFile(t, dir, version1Name, version1File)
	writeFile(t, dir, "0000000000000010.json", version1File[:100])
	writeFile(t, dir, "notes.json", version1File)
	equal(t, "connections", process(t, dir).claimFree(), []savedConnection{version1})
}

func TestOneProcessHasAConnection(t *testing.T) {
	dir := t.TempDir()
	caller, first, second := process(t, dir), process(t, dir), process(t, dir)
	caller.queue(version1)
	caller.flush()
	equal(t, "taken again by its maker", caller.claimFree(), nil)
	equal(t, "taken from its maker", first.claimFree(), nil)

	equal(t, "closing", caller.close(), nil)
	equal(t, "left behind", first.claimFree(), []savedConnection{version1})
	equal(t, "taken twice", first.claimFree(), nil)
	equal(t, "taken by both", second.claimFree(), nil)
}

func TestKeysArePrivateAndExpire(t *testing.T) {
	dir := t.TempDir()
	s := process(t, dir)
	s.queue(version1)
	s.flush()
	info, err := os.Stat(filepath.Join(dir, version1Name))
	equal(t, "error", err, nil)
	equal(t, "mode", info.Mode(), 0o600)

	s.queue(savedConnection{Keys: version1.Keys})
	equal(t, "closing", s.close(), nil)
	equal(t, "connections", process(t, dir).claimFree(), nil)
}

func TestUnusableDirectoryStopsNothing(t *testing.T) {
	dir := t.TempDir()
	writeFile(t, dir, "file", "")
	s := process(t, filepath.Join(dir, "file"))
	s.queue(version1)
	equal(t, "connections", s.claimFree(), nil)
	equal(t, "closing", s.close(), nil)
}
