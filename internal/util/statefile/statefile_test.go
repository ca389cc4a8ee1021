package statefile

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

type counter struct {
	Count int `json:"count"`
}

var format = Format[counter]{Name: "counter", Version: 1}

const version1 = `{
  "format": "counter",
  "version": 1,
  "data": {
    "count": 7
  }
}
`

func read(t *testing.T, contents string) (counter, error) {
	path := filepath.Join(t.TempDir(), "file")
	testenv.Check(t, os.WriteFile(path, []byte(contents), 0o600))
	return format.Read(path)
}

func TestFormat(t *testing.T) {
	if got, err := read(t, version1); err != nil || got.Count != 7 {
		t.Errorf("read %v, %v", got, err)
	}
	if got, err := format.Encode(counter{7}); err != nil || string(got) != version1 {
		t.Errorf("wrote %s, %v", got, err)
	}
	for contents, want := range map[string]string{
		`{"format":"counter","version":2,"data":[]}`:            "file: counter version 2, but this program reads version 1",
		`{"format":"other","version":1,"data":{}}`:              "file: not a counter file",
		`{"format":"counter","version":1,"data":{"count":"7"}}`: "file: json: ",
		`[]`:          "file: not a counter file",
		``:            "file:1: not a whole counter file",
		version1[:40]: "file:3: not a whole counter file",
	} {
		if _, err := read(t, contents); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", contents, err, want)
		}
	}
}

func TestWriteReplacesAndCreateDoesNot(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "file")
	if _, err := format.Read(path); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("reading nothing: %v", err)
	}
	testenv.Check(t, format.Create(path, counter{1}))
	testenv.Check(t, format.Write(path, counter{2}))
	if err := format.Create(path, counter{3}); !errors.Is(err, os.ErrExist) {
		t.Errorf("creating it again: %v", err)
	}
	if got, err := format.Read(path); err != nil || got.Count != 2 {
		t.Errorf("got %v, %v", got, err)
	}
	info, err := os.Stat(path)
	testenv.Check(t, err)
	if entries, _ := os.ReadDir(filepath.Dir(path)); len(entries) != 1 || info.Mode() != 0o600 {
		t.Errorf("left %v, with mode %v", entries, info.Mode())
	}
}

func FuzzRead(f *testing.F) {
	for _, seed := range []string{version1, version1[:40], "null", `{"format":"counter","version":1}`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, contents string) {
		if got, err := read(t, contents); err != nil && (got != counter{} || !strings.Contains(err.Error(), "/file:")) {
			t.Errorf("got %v, %v", got, err)
		}
	})
}
