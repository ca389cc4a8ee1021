package placedb

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/places/placekey"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/location"
)

func TestReplace(t *testing.T) {
	path := filepath.Join(t.TempDir(), FileName)
	download := func(node byte) []byte {
		_, err := commit(t.Context(), path+".download", put(record(placekey.Node(chain.MAC{2, node}, ""), "", location.Civic{Country: "US"})))
		testenv.Check(t, err)
		content, err := os.ReadFile(path + ".download")
		testenv.Check(t, err)
		return content
	}
	holds := func(path string, want []byte) {
		t.Helper()
		if got, err := os.ReadFile(path); string(got) != string(want) {
			t.Fatalf("%s is not as it should be: %v", path, err)
		}
	}
	download(1)
	testenv.Check(t, Replace(path, path+".download"))
	testenv.Check(t, os.WriteFile(path, []byte("damaged"), 0o600))
	previous := []byte("damaged")
	for node := range byte(2) {
		next := download(node)
		testenv.Check(t, Replace(path, path+".download"))
		holds(path, next)
		holds(path+".replaced", previous)
		previous = next
	}
	if Replace(path, path+".download") == nil {
		t.Error("a missing file was installed")
	}
	for _, bad := range [][]byte{nil, []byte("text"), previous[:3*os.Getpagesize()]} {
		testenv.Check(t, os.WriteFile(path+".download", bad, 0o600))
		if Replace(path, path+".download") == nil {
			t.Errorf("a bad file of %d bytes was installed", len(bad))
		}
		holds(path, previous)
	}
}
