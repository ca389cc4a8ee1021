package binding

import (
	"errors"
	"log/slog"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func openStore(path string) *Store {
	s := Open(path, health.New(slog.New(slog.DiscardHandler)), func(callback.Binding) {})
	s.BuildIndexes(chain.MAC{})
	return s
}

func TestAnOlderCopyNeverReplacesALaterOne(t *testing.T) {
	path := filepath.Join(t.TempDir(), FileName)
	later := callback.Binding{Token: "token", Connection: 7, Expires: time.Now().Add(time.Hour), Term: 2, Stamp: 1}
	older := later
	older.Term, older.Stamp = 1, 9
	s := openStore(path)
	expectRefused := func(when string) {
		t.Helper()
		stored := s.Put(older)
		got, err := s.ByToken("token")
		if stored || err != nil || got.Term != later.Term {
			t.Errorf("%s, the older copy was stored: %v, and the store has term %d, %v", when, stored, got.Term, err)
		}
	}
	s.Put(later)
	expectRefused("before the write")
	testenv.Check(t, s.save())
	expectRefused("after the write")
	testenv.Check(t, s.Close())
	s = openStore(path)
	expectRefused("after a restart")
	testenv.Check(t, s.Close())
}

func TestANewConnectionReadsNothingFromTheDisk(t *testing.T) {
	s := openStore(filepath.Join(t.TempDir(), FileName))
	testenv.Check(t, s.Close()) // Any read of the file now gives another error.
	if _, err := s.Load(7); !errors.Is(err, callback.ErrNotFound) {
		t.Errorf("the error is %v", err)
	}
}

func TestAStoreWithoutItsFileWorksFromMemory(t *testing.T) {
	s := openStore(t.TempDir())
	s.Put(callback.Binding{Token: "token", Connection: 7, Expires: time.Now().Add(time.Hour)})
	testenv.Check(t, s.save())
	_, err := s.ByLocationToken(LocationToken(7, "token"))
	testenv.Check(t, err)
	if _, err := s.ByLocationToken(LocationToken(7, "guess")); err == nil {
		t.Error("a location token that was made without the callback token is accepted")
	}
	if alarms := s.health.Alarms(); len(alarms) != 1 || alarms[0].ID != "binding_store" {
		t.Errorf("the alarms are %q", alarms)
	}
}

// A terminal chooses its connection's ID and its MAC. By choosing zeros, it must not become the answer about other devices.
func TestZerosAreNobodysCall(t *testing.T) {
	var c callers
	c.note(chain.MAC{2}, lastCall{})
	c.note(chain.MAC{}, lastCall{connection: 7})
	for terminal, want := range map[chain.MAC]bool{{2}: true, {4}: false, {}: false} {
		if _, known := c.latest(terminal); known != want {
			t.Errorf("%s has called: %v", terminal, known)
		}
	}
}

func TestAFullIndexKeepsLiveCallsAndTheLatestCallers(t *testing.T) {
	var c callers
	terminal := func(n int) chain.MAC { return chain.MAC{2, 0, 0, byte(n >> 16), byte(n >> 8), byte(n)} }
	for n := range maxCallers + 1 {
		c.note(terminal(n), lastCall{expires: int64(n), inProgress: n == 0})
	}
	for n, want := range map[int]bool{0: true, 1: false, evictAtOnce: false, evictAtOnce + 1: true, maxCallers: true} {
		if _, known := c.latest(terminal(n)); known != want {
			t.Errorf("caller %d is known: %v, want %v", n, known, want)
		}
	}
}

// A session and the cluster put copies of one binding at once. If the older copy
// were announced last, the PONA would not tunnel the call's frames to its new owner.
func TestTheLatestCopyIsAnnouncedLast(t *testing.T) {
	var announced atomic.Int64
	var putting sync.WaitGroup
	var s *Store
	s = Open(t.TempDir(), health.New(slog.New(slog.DiscardHandler)), func(b callback.Binding) {
		if b.Term == 1 {
			later := b
			later.Term = 2
			putting.Go(func() { s.Put(later) })
			runtime.Gosched()
		}
		announced.Store(b.Term)
	})
	for id := range chain.ConnectionID(100) {
		s.Put(callback.Binding{Connection: id, Expires: time.Now().Add(time.Hour), Term: 1})
		putting.Wait()
		if announced.Load() != 2 {
			t.Fatal("the older copy was announced last")
		}
	}
}

func TestABindingIsFoundOnceAClockThatWasAheadHasBeenCorrected(t *testing.T) {
	path := filepath.Join(t.TempDir(), FileName)
	startTheClockAnew := func(f func(*testing.T)) { synctest.Test(t, f) } // Each bubble starts at the same time.
	var s *Store
	startTheClockAnew(func(t *testing.T) {
		s = openStore(path)
		s.Put(callback.Binding{Token: "token", Connection: 7, Expires: time.Now().Add(time.Hour)})
		testenv.Check(t, s.Close())
		time.Sleep(2 * time.Hour)
		s = openStore(path)
	})
	startTheClockAnew(func(t *testing.T) {
		_, err := s.Load(7)
		testenv.Check(t, errors.Join(err, s.Close()))
	})
}
