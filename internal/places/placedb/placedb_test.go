package placedb

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/emsvc/emsvc/internal/places/placekey"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/util/boltfile"
	"github.com/emsvc/emsvc/location"
)

func record(key placekey.Key, within string, c location.Civic) *Record {
	own, _ := Pack(location.Location{Civic: c})
	return &Record{Key: key, Within: within, Own: own}
}

func commit(ctx context.Context, path string, edit Edit) (Counts, error) {
	w, err := Lock(path)
	if err != nil {
		return Counts{}, err
	}
	defer w.Close()
	plan, err := w.Plan(edit)
	if err != nil {
		return Counts{}, err
	}
	return plan.Counts, w.Commit(ctx, plan, Author{User: "ann"}, func(float64) {})
}

func expect(t *testing.T, path string, want Counts, edit Edit) *Reader {
	t.Helper()
	got, err := commit(t.Context(), path, edit)
	if err != nil || got != want {
		t.Fatalf("%+v, not %+v: %v", got, want, err)
	}
	r, err := Open(path)
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, r.Close()) })
	return r
}

func put(records ...*Record) Edit { return Edit{Put: records} }

func where(t *testing.T, r *Reader, key placekey.Key) string {
	t.Helper()
	found, err := r.Get(key)
	testenv.Check(t, err)
	if found == nil {
		return ""
	}
	return found.State().Location.String()
}

var site, hall, one, two = placekey.Place("A site"), placekey.Place("Hall"), placekey.Switch("sw", "1"), placekey.Switch("sw", "2")

func TestPlacesFollowTheNamedPlaceAndOldReadersDoNot(t *testing.T) {
	path := filepath.Join(t.TempDir(), FileName)
	old := expect(t, path, Counts{Added: 3}, put(record(site, "", location.Civic{Street: "Pine"}),
		record(hall, "a SITE", location.Civic{Details: "Floor 2"}), record(one, "hall", location.Civic{Room: "7"})))
	r := expect(t, path, Counts{Changed: 3}, put(record(site, "", location.Civic{Street: "Elm"})))
	if before, after := where(t, old, one), where(t, r, one); before != "Pine, room 7, Floor 2" || after != "Elm, room 7, Floor 2" {
		t.Errorf("it was %q, and is %q", before, after)
	}
	if changes, err := r.Changes(2, one); err != nil || len(changes) != 1 || changes[0].Before.Location.Street != "Pine" {
		t.Errorf("the history has %v: %v", changes, err)
	}
	for want, edit := range map[string]Edit{
		"cannot be removed":   {Remove: []placekey.Key{hall}},
		"there is no chassis": {Remove: []placekey.Key{two}},
		"within itself":       put(record(site, "Hall", location.Civic{})),
		"no place named":      {Put: []*Record{record(two, "Hall", location.Civic{})}, Replace: true},
	} {
		if _, err := commit(t.Context(), path, edit); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v, not %q", err, want)
		}
	}
	expect(t, path, Counts{Added: 1, Removed: 3}, Edit{Put: []*Record{record(two, "", location.Civic{Room: "1"})}, Replace: true})
}

func TestALocationIsKeptOnceWhileAPlaceHasIt(t *testing.T) {
	path, room := filepath.Join(t.TempDir(), FileName), location.Civic{Room: "7"}
	holders := func(r *Reader) (keys []string) {
		for shared, err := range r.Locations() {
			testenv.Check(t, err)
			keys = append(keys, shared.Holder.String())
		}
		return keys
	}
	both := holders(expect(t, path, Counts{Added: 2}, put(record(one, "", room), record(two, "", room))))
	second := holders(expect(t, path, Counts{Removed: 1}, Edit{Remove: []placekey.Key{one}}))
	none := holders(expect(t, path, Counts{Removed: 1}, Edit{Remove: []placekey.Key{two}}))
	if len(both) != 1 || fmt.Sprint(second) != "[chassis sw port 2]" || none != nil {
		t.Error(both, second, none)
	}
}

func TestAnInterruptedCommitLeavesNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), FileName)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := commit(ctx, path, put(record(one, "", location.Civic{Room: "7"})))
	if files, _ := filepath.Glob(path + "*"); !errors.Is(err, context.Canceled) || len(files) != 1 {
		t.Errorf("there are %v: %v", files, err)
	}
}

func TestCommandsAtOnceLoseNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), FileName)
	var commands sync.WaitGroup
	for i := range 8 {
		commands.Go(func() {
			if _, err := commit(t.Context(), path, put(record(placekey.Switch("sw", fmt.Sprint(i)), "", location.Civic{Room: "7"}))); err != nil {
				t.Error(err)
			}
		})
	}
	commands.Wait()
	expect(t, path, Counts{Removed: 8}, Edit{Replace: true})
}

func ports(count int, room string) (edit Edit) {
	for i := range count {
		edit.Put = append(edit.Put, record(placekey.Switch("sw", fmt.Sprintf("%05d", i)), "", location.Civic{Room: room}))
	}
	return edit
}

func TestHistoryIsBounded(t *testing.T) {
	path := filepath.Join(t.TempDir(), FileName)
	r := expect(t, path, Counts{Added: MaxListed + 1}, ports(MaxListed+1, "first"))
	if changes, err := r.Changes(1, placekey.Key{}); err != nil || len(changes) != MaxListed {
		t.Errorf("%d changes are kept: %v", len(changes), err)
	}
	for i := range maxHistory / MaxListed {
		r = expect(t, path, Counts{Changed: MaxListed}, ports(MaxListed, fmt.Sprint(i)))
	}
	first, _ := r.Changes(1, placekey.Key{})
	if second, err := r.Changes(2, placekey.Key{}); err != nil || first != nil || len(second) != MaxListed {
		t.Errorf("%d and %d changes are kept: %v", len(first), len(second), err)
	}
}

func TestWrongFilesAreErrors(t *testing.T) {
	dir := t.TempDir()
	good, bad, newer := filepath.Join(dir, "good"), filepath.Join(dir, "bad"), filepath.Join(dir, "newer")
	expect(t, good, Counts{Added: 2000}, ports(2000, "7"))
	whole, err := os.ReadFile(good)
	testenv.Check(t, err)
	wiped := slices.Concat(whole[:2*os.Getpagesize()], make([]byte, len(whole)))
	for _, content := range [][]byte{nil, []byte("text"), whole[:len(whole)/8], wiped} {
		testenv.Check(t, os.WriteFile(bad, content, 0o600))
		if _, err := Open(bad); err == nil || !strings.Contains(err.Error(), "damaged") {
			t.Errorf("of %d bytes: %v", len(content), err)
		}
	}
	file, err := boltfile.Open(newer, formatVersion+1)
	testenv.Check(t, errors.Join(err, file.Close()))
	if _, err := Lock(newer); err == nil || !strings.Contains(err.Error(), "format version") {
		t.Error(err)
	}
}

func TestAFileTruncatedUnderAReaderBlocksNothing(t *testing.T) {
	for _, size := range []int64{0, 100, 2 * int64(os.Getpagesize())} {
		path := filepath.Join(t.TempDir(), FileName)
		edit := ports(1000, "1")
		r := expect(t, path, Counts{Added: 1000}, edit)
		testenv.Check(t, os.Truncate(path, size))
		for range 3 {
			if _, err := r.Get(edit.Put[0].Key); err == nil || !strings.Contains(err.Error(), "damaged") {
				t.Errorf("with %d bytes left: %v", size, err)
			}
		}
		testenv.Check(t, r.Close())
	}
}

func FuzzPacked(f *testing.F) {
	seed, _ := Pack(location.Location{Civic: location.Civic{Country: "US", Room: "7"}, Position: location.Position{Latitude: new(40.0213), Longitude: new(0.0)}})
	f.Add(string(seed))
	f.Fuzz(func(t *testing.T, text string) {
		l, err := Packed(text).Unpack()
		if packed, packErr := Pack(l); err == nil && packErr == nil {
			if again, err := packed.Unpack(); err != nil || again.String() != l.String() {
				t.Errorf("%v came back as %v: %v", l, again, err)
			}
		}
	})
}
