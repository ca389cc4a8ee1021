package calllog

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, path string, keep time.Duration) *Log {
	t.Helper()
	l, err := Open(path, keep)
	check(t, err)
	t.Cleanup(func() { check(t, l.Close()) })
	return l
}

func list(t *testing.T, l *Log, q Query) []Record {
	t.Helper()
	records, err := l.List(q)
	check(t, err)
	return records
}

func hangUp(r *Record) { r.Ended, r.Outcome = time.Now(), "hung-up" }

func TestPagesHaveEachRecordOnceWhereverItIs(t *testing.T) {
	l, start := open(t, filepath.Join(t.TempDir(), FileName), time.Hour), time.Now()
	var want, got []string
	for i := range 40 {
		id := fmt.Sprintf("%02d", i)
		l.Begin(Record{ID: id, Started: start.Add(time.Duration(i/3) * time.Millisecond)})
		want = slices.Insert(want, 0, id)
		if i%4 != 0 {
			l.Update(id, hangUp)
		}
		if i == 25 {
			check(t, l.save())
		}
	}
	for q := (Query{Limit: 7}); len(list(t, l, q)) > 0; {
		for _, r := range list(t, l, q) {
			got, q.Before = append(got, r.ID), r.Cursor()
		}
	}
	if !slices.Equal(got, want) || len(l.Live()) != 10 || len(list(t, l, Query{Live: true})) != 10 {
		t.Errorf("got %v, with %d live", got, len(l.Live()))
	}
}

func TestACallThatItsProcessLeftGoesOn(t *testing.T) {
	path, start := filepath.Join(t.TempDir(), FileName), time.Now().Add(-time.Minute)
	first := open(t, path, time.Hour)
	first.Begin(Record{ID: "a", Started: start, Trying: Attempt{URI: "sip:psap"}})
	check(t, first.Close())
	second := open(t, path, time.Hour)
	if r := list(t, second, Query{ID: "a"})[0]; r.State() != Interrupted {
		t.Errorf("after a crash: %+v", r)
	}
	second.Begin(Record{ID: "a", Started: time.Now(), PickUps: 1})
	check(t, second.save())
	if all := list(t, second, Query{}); len(all) != 1 || !all[0].Live() || !all[0].Started.Equal(start) || len(all[0].Routes) != 1 {
		t.Errorf("once picked up: %+v", all)
	}
}

func TestWhatIsNotKeptLeavesTheFile(t *testing.T) {
	for _, keep := range []time.Duration{0, time.Hour} {
		path := filepath.Join(t.TempDir(), FileName)
		l := open(t, path, keep)
		l.Begin(Record{ID: "a", Started: time.Now(), Number: "+13035550199"})
		l.Update("a", hangUp)
		stored := func() bool {
			file, err := os.ReadFile(path)
			check(t, err)
			return bytes.Contains(file, []byte("5550199"))
		}
		check(t, l.save())
		if stored() != (keep > 0) {
			t.Errorf("with keep = %v, stored is %v", keep, stored())
		}
		check(t, l.expire(time.Now().Add(2*time.Hour)))
		if stored() || len(list(t, l, Query{})) > 0 {
			t.Errorf("with keep = %v, the record outlives its time", keep)
		}
	}
}

func TestAChangeIsAnnounced(t *testing.T) {
	l := open(t, filepath.Join(t.TempDir(), FileName), time.Hour)
	l.Begin(Record{ID: "a", Started: time.Now()})
	began, next := l.LastChange()
	l.Update("a", hangUp)
	<-next
	if ended, _ := l.LastChange(); began.IsZero() || !ended.After(began) {
		t.Errorf("the changes were at %v and %v", began, ended)
	}
}

func TestADamagedFileLeavesRecordsInMemory(t *testing.T) {
	path := filepath.Join(t.TempDir(), FileName)
	check(t, os.WriteFile(path, bytes.Repeat([]byte("x"), 1<<15), 0o600))
	l, err := Open(path, time.Hour)
	l.Begin(Record{ID: "a", Started: time.Now()})
	l.Update("a", hangUp)
	check(t, l.save())
	if err == nil || len(list(t, l, Query{})) != 1 {
		t.Errorf("opening gave %v, and the records are %v", err, list(t, l, Query{}))
	}
}

func TestAFileCutShortWhileOpenLeavesRecordsInMemory(t *testing.T) {
	path := filepath.Join(t.TempDir(), FileName)
	l, err := Open(path, time.Hour)
	check(t, err)
	check(t, os.Truncate(path, 0))
	l.Begin(Record{ID: "a", Started: time.Now()})
	l.Update("a", hangUp)
	for range 2 { // The second write must not block on a lock that bbolt has left held.
		if err := l.save(); err == nil || !strings.Contains(err.Error(), "damaged") {
			t.Errorf("saving gave %v", err)
		}
	}
	if records := list(t, l, Query{}); len(records) != 1 || l.Close() == nil {
		t.Errorf("the records are %v, or closing reported no loss", records)
	}
}

func TestAChangeThatPanicsLeavesTheRecordAndTheLockAlone(t *testing.T) {
	l := open(t, filepath.Join(t.TempDir(), FileName), time.Hour)
	l.Begin(Record{ID: "a", Started: time.Now()})
	caught := task.Recover(func() {
		l.Update("a", func(r *Record) {
			hangUp(r)
			panic("a fault")
		})
	})
	if caught == nil || len(l.Live()) != 1 {
		t.Errorf("after %v, the live calls are %v", caught, l.Live())
	}
}

func TestRunSavesWhatAnEarlierRunLeft(t *testing.T) {
	l := open(t, filepath.Join(t.TempDir(), FileName), time.Hour)
	l.Begin(Record{ID: "a", Started: time.Now()})
	<-l.changed // The earlier Run took the signal, and crashed.
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	l.Run(ended, func(err error) { t.Error(err) })
	if _, found, err := l.store.get("a"); !found {
		t.Errorf("the record is not on disk: %v", err)
	}
}
