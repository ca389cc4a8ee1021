package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/pona/cluster"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

var noon = time.Date(2030, 1, 31, 12, 0, 0, 0, time.UTC)

func at(minutes int) time.Time { return noon.Add(time.Duration(minutes) * time.Minute) }

// sent returns an alert that lasts until 13:00.
func sent(minute int, messageType, identifier string, ends ...capxml.Alert) capxml.Alert {
	a := capxml.Alert{Reference: capxml.Reference{Sender: "met", Identifier: identifier, Sent: at(minute)}, Status: capxml.Actual, Type: messageType, Scope: capxml.Public}
	a.Infos = []capxml.Info{{Headline: identifier, Expires: at(60), Area: bulletin.Area{Geocodes: []bulletin.Geocode{{Name: "SAME", Value: "008013"}}}}}
	for _, ended := range ends {
		a.References = append(a.References, ended.Reference)
	}
	return a
}

func message(t *testing.T, now time.Time, a capxml.Alert) Message {
	t.Helper()
	read, err := capxml.Read(a.Write())
	testenv.Check(t, err)
	return NewMessage(read[0], "test", now)
}

func add(t *testing.T, s *Store, now time.Time, all ...capxml.Alert) {
	t.Helper()
	for _, a := range all {
		_, err := s.Add(now, message(t, now, a))
		testenv.Check(t, err)
	}
}

func expect(t *testing.T, s *Store, now time.Time, want string) {
	t.Helper()
	var got []string
	for _, e := range slices.Backward(s.List(now)) {
		got = append(got, e.Identifier+" "+string(e.State))
	}
	if strings.Join(got, ", ") != want {
		t.Errorf("at %v: %q, want %s", now.Sub(noon), got, want)
	}
}

func TestTimes(t *testing.T) {
	s, soon, open := NewStore(""), sent(0, "Alert", "soon"), sent(1, "Alert", "open")
	soon.Infos[0].Effective, open.Infos[0].Expires = at(10), time.Time{}
	add(t, s, noon, soon, open)
	expect(t, s, noon, "soon pending, open active")
	if live, until := s.Live(noon); len(live) != 2 || !strings.Contains(live[0].ID, "open") || until != at(10) {
		t.Errorf("%d live until %v", len(live), until)
	}
	expect(t, s, at(10), "soon active, open active")
	expect(t, s, at(60), "soon expired, open active")
	expect(t, s, at(1).Add(defaultLife), "soon expired, open expired")
	s.Live(at(2).Add(defaultLife + retention))
	s.Live(at(2).Add(defaultLife + retention + clockGrace))
	expect(t, s, noon, "")
}

func TestAClockThatJumpsAheadAndBackLosesNothing(t *testing.T) {
	for _, jump := range []time.Duration{2 * time.Hour, 100 * retention} {
		dir, gone, ahead := t.TempDir(), sent(1, "Alert", "gone"), noon.Add(jump)
		s, restarted := NewStore(dir), NewStore(dir)
		add(t, s, noon, sent(0, "Alert", "kept"), sent(2, "Cancel", "cancel", gone))
		add(t, s, ahead, sent(3, "Alert", "meanwhile"))
		if live, _ := s.Live(ahead.Add(time.Hour)); len(live) > 0 {
			t.Errorf("%d are live after they have expired", len(live))
		}
		testenv.Check(t, errors.Join(s.Save(), restarted.Load(ahead), restarted.Save()))
		for _, s := range []*Store{s, restarted} {
			add(t, s, at(5), gone)
			expect(t, s, at(5), "kept active, gone cancelled, cancel noted, meanwhile active")
		}
	}
}

func TestAnExpiredDocumentGoesAfterTheGrace(t *testing.T) {
	s := NewStore("")
	add(t, s, noon, sent(0, "Alert", "a"))
	s.Live(at(60))
	s.Live(at(60).Add(clockGrace))
	expect(t, s, noon, "a expired")
}

func TestOnlyRealMessagesCount(t *testing.T) {
	actual := sent(1, "Alert", "real")
	for _, unreal := range [][2]string{{"Test", "Public"}, {"Exercise", "Public"}, {"Draft", "Public"}, {"System", "Public"}, {"Actual", "Restricted"}, {"Actual", "Private"}} {
		s, twin, cancel := NewStore(""), actual, sent(2, "Cancel", "cancel", actual)
		twin.Status, twin.Scope, cancel.Status, cancel.Scope = unreal[0], unreal[1], unreal[0], unreal[1]
		add(t, s, noon, twin)
		if live, _ := s.Live(noon); len(live) > 0 {
			t.Errorf("%v is live", unreal)
		}
		add(t, s, noon, actual, cancel)
		expect(t, s, noon, "real withheld, real active, cancel withheld")
	}
}

func TestSendersHabits(t *testing.T) {
	s, first := NewStore(""), sent(0, "Alert", "fire")
	add(t, s, noon, sent(1, "Update", "fire", first), first)
	expect(t, s, noon, "fire updated, fire active")

	s = NewStore("")
	cancel := sent(1, "Cancel", "cancel", first)
	cancel.References[0].Sent = at(-60) // in the wrong zone
	add(t, s, noon, first, cancel)
	expect(t, s, noon, "fire cancelled, cancel noted")

	s = NewStore("")
	add(t, s, noon, first, sent(0, "Cancel", "fire", first))
	expect(t, s, noon, "fire noted, fire cancelled")
}

func TestALongAlertOutlivesItsCancel(t *testing.T) {
	s, long, later := NewStore(""), sent(0, "Alert", "long"), noon.Add(2*retention)
	long.Infos[0].Expires = time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC)
	add(t, s, noon, long, sent(1, "Cancel", "cancel", long))
	s.Live(later.Add(-clockGrace))
	add(t, s, later, long)
	expect(t, s, later, "long cancelled")
}

// history returns random messages, and the identifiers of those that are left in force.
func history(random *rand.Rand) (all []capxml.Alert, inForce []string) {
	ended := map[string]bool{}
	for i := range 2 + random.IntN(8) {
		a := sent(i, []string{"Alert", "Update", "Update", "Cancel"}[random.IntN(4)], strconv.Itoa(i))
		if random.IntN(5) == 0 {
			a.Status = "Test"
		}
		if random.IntN(5) == 0 {
			a.Infos[0].Expires = at(-1)
		}
		for _, earlier := range all {
			if a.Type != "Alert" && random.IntN(3) == 0 {
				a.References = append(a.References, earlier.Reference)
				ended[earlier.Identifier] = ended[earlier.Identifier] || a.Real()
			}
		}
		all = append(all, a)
	}
	for _, a := range all {
		if a.Real() && a.Type != "Cancel" && !ended[a.Identifier] && a.Infos[0].Expires.After(noon) {
			inForce = append(inForce, a.Identifier)
		}
	}
	return all, inForce
}

func shuffled[T any](random *rand.Rand, all []T) []T {
	all = slices.Clone(all)
	for range len(all) / 2 {
		all = append(all, all[random.IntN(len(all))])
	}
	random.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	return all
}

func liveIn(s *Store) (identifiers []string) {
	live, _ := s.Live(noon)
	for _, b := range live {
		identifiers = append(identifiers, strings.Split(b.ID, ",")[1])
	}
	slices.Sort(identifiers)
	return identifiers
}

func TestAnyOrderOfArrivalComesToTheSame(t *testing.T) {
	for seed := range uint64(100) {
		random := rand.New(rand.NewPCG(seed, 0))
		all, want := history(random)
		inOrder, jumbled := NewStore(""), NewStore("")
		add(t, inOrder, noon, all...)
		add(t, jumbled, noon, shuffled(random, all)...)
		if diff := cmp.Diff(inOrder.List(noon), jumbled.List(noon)) + cmp.Diff(want, liveIn(jumbled)); diff != "" {
			t.Fatalf("seed %d: %s", seed, diff)
		}
	}
}

func TestPONAsConverge(t *testing.T) {
	for seed := range uint64(40) {
		random := rand.New(rand.NewPCG(seed, 1))
		all, want := history(random)
		ponas := []*Store{NewStore(""), NewStore(""), NewStore("")}
		for i, a := range shuffled(random, all) {
			add(t, ponas[random.IntN(len(ponas))], noon.Add(time.Duration(i)), a)
		}
		for round, quiet := 0, false; !quiet; round++ {
			var news []cluster.Record
			for _, s := range ponas {
				news = append(news, s.News(noon)...)
			}
			for _, s := range ponas {
				for _, r := range shuffled(random, news) {
					s.Receive(noon, r)
					s.Merge(noon)
				}
			}
			quiet = len(news) == 0
			if round > 5 {
				t.Fatalf("seed %d: they keep talking", seed)
			}
		}
		for _, s := range ponas {
			if diff := cmp.Diff(want, liveIn(s)); diff != "" {
				t.Fatalf("seed %d: %s", seed, diff)
			}
		}
	}
}

func TestALargeAlertIsSharedInPieces(t *testing.T) {
	from, to, large := NewStore(""), NewStore(""), sent(0, "Alert", "large")
	large.Infos[0].Description = strings.Repeat("x", bulletin.MaxDocument-2000)
	add(t, from, noon, large)
	for _, r := range shuffled(rand.New(rand.NewPCG(1, 1)), from.Records(noon)) {
		to.Receive(noon, r)
		if len(r.Value) > pieceSize {
			t.Errorf("a record of %d bytes", len(r.Value))
		}
		to.Merge(noon)
	}
	want, _ := from.Live(noon)
	if got, _ := to.Live(noon); len(got) != 1 || !bytes.Equal(got[0].Document, want[0].Document) || !cmp.Equal(got[0].Area, want[0].Area) {
		t.Errorf("%d arrived, or not as sent", len(got))
	}
}

func TestAHeadThatArrivesDuringAMergeKeepsItsPieces(t *testing.T) {
	s := NewStore("")
	later, earlier := message(t, at(1), sent(0, "Alert", "a")), message(t, noon, sent(0, "Alert", "a"))
	for _, r := range later.records() {
		s.Receive(noon, r)
	}
	heads, pieces := s.inbox.snapshot()
	winning := earlier.records()
	s.Receive(noon, winning[len(winning)-1])
	s.inbox.remove(later.name(), heads[later.name()], slices.Collect(maps.Keys(pieces)))

	added := s.Merge(noon)
	if entries := s.List(noon); added != 1 || entries[0].State != Active || !entries[0].Received.Equal(noon) {
		t.Errorf("%d were added: %+v", added, entries)
	}
}

func TestAChangeThatPanicsIsStillSaved(t *testing.T) {
	dir := t.TempDir()
	s, restarted := NewStore(dir), NewStore(dir)
	m := message(t, noon, sent(0, "Alert", "a"))
	caught := task.Recover(func() {
		s.change(func(tb *table) {
			tb.put(m.name(), m)
			panic("a fault")
		})
	})
	if caught == nil {
		t.Fatal("the panic was swallowed")
	}
	testenv.Check(t, errors.Join(s.Save(), restarted.Load(noon)))
	expect(t, restarted, noon, "a active")
}

func TestRestart(t *testing.T) {
	dir, gone := t.TempDir(), sent(1, "Alert", "gone")
	before, after := NewStore(dir), NewStore(dir)
	add(t, before, noon, sent(0, "Alert", "kept"), sent(2, "Cancel", "cancel", gone))
	testenv.Check(t, before.Save())
	testenv.Check(t, os.WriteFile(filepath.Join(dir, "alerts", "damaged.json"), []byte("{"), 0o600))
	if err := after.Load(noon); err == nil || !strings.Contains(err.Error(), "damaged.json:1") {
		t.Errorf("loading: %v", err)
	}
	add(t, after, noon, gone)
	expect(t, after, noon, "kept active, gone cancelled, cancel noted")
	want, _ := before.Live(noon)
	if got, _ := after.Live(noon); !cmp.Equal(got, want) {
		t.Error(cmp.Diff(want, got))
	}
	after.Live(noon.Add(2 * retention))
	after.Live(noon.Add(2*retention + clockGrace))
	testenv.Check(t, after.Save())
	if files, _ := os.ReadDir(filepath.Join(dir, "alerts")); len(files) != 1 {
		t.Errorf("left: %v", files)
	}
}

func TestSavingIsTriedAgain(t *testing.T) {
	dir := t.TempDir()
	s, obstacle := NewStore(dir), filepath.Join(dir, "alerts")
	testenv.Check(t, os.WriteFile(obstacle, nil, 0o600))
	add(t, s, noon, sent(0, "Alert", "a"))
	if s.Save() == nil {
		t.Fatal("it was saved")
	}
	testenv.Check(t, errors.Join(os.Remove(obstacle), s.Save()))
	s = NewStore(dir)
	testenv.Check(t, s.Load(noon))
	expect(t, s, noon, "a active")
}

func TestAFullStoreStillTakesACancel(t *testing.T) {
	s, first := NewStore(""), sent(0, "Alert", "0")
	many := slices.Repeat([]Message{message(t, noon, first)}, maxLive)
	for i := range many {
		many[i].Identifier = fmt.Sprint(i)
	}
	_, err := s.Add(noon, many...)
	testenv.Check(t, err)
	if _, err := s.Add(noon, message(t, noon, sent(1, "Alert", "more"))); !errors.Is(err, ErrFull) || len(s.List(noon)) != maxLive {
		t.Errorf("one more: %v", err)
	}
	add(t, s, noon, sent(2, "Cancel", "cancel", first), sent(1, "Alert", "more"))
}
