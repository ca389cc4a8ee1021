package admission

import (
	"encoding/hex"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func openService(t testing.TB) (*Service, map[Event]int) {
	events, c := map[Event]int{}, Defaults()
	return Open(&c, Options{
		StateDir: t.TempDir(), Log: slog.New(slog.DiscardHandler), Note: func(e Event, _ string) { events[e]++ },
		Window: func() time.Duration { return time.Hour }, CalledUntil: func(chain.MAC) time.Time { return time.Time{} },
	}), events
}

const emergencyForm = "nas=192.0.2.1&station=02-00-00-00-00-01&outer=%7Bsm%3D2%7Da&proof=subscriber"

func post(s *Service, token, form string) *httptest.ResponseRecorder {
	request, answer := httptest.NewRequest(http.MethodPost, "/decide", strings.NewReader(form)), httptest.NewRecorder()
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	request.SetBasicAuth("freeradius", token)
	s.Handler().ServeHTTP(answer, request)
	return answer
}

func TestEndpointRefusesAndCounts(t *testing.T) {
	s, events := openService(t)
	for _, row := range []struct {
		token, form string
		status      int
		event       Event
	}{
		{"", emergencyForm, 401, Unauthenticated},
		{s.token + "x", emergencyForm, 401, Unauthenticated},
		{s.token, "outer=a", 400, Malformed},
		{s.token, emergencyForm + "&%zz", 400, Malformed},
		{s.token, emergencyForm + "&inner=" + strings.Repeat("a", maxReport), 400, Malformed},
		{s.token, emergencyForm + "&location_information=0x01", 200, Malformed}, // An invalid location must not keep a caller out.
	} {
		clear(events)
		answer := post(s, row.token, row.form)
		if _, admitted := s.Session(chain.MAC{2, 0, 0, 0, 0, 1}); answer.Code != row.status || events[row.event] != 1 || admitted != (row.status == 200) {
			t.Errorf("%.100q got %d, the events %v, entered: %v", row.form, answer.Code, events, admitted)
		}
	}
}

func TestAnAccessPointThatCannotBeToldIsGivenUpOn(t *testing.T) {
	s, events := openService(t)
	post(s, s.token, emergencyForm)
	for minute := range 120 {
		s.Sweep(t.Context(), time.Now().Add(time.Duration(minute)*time.Minute))
		if minute < 60 && events[Trouble] > 0 {
			t.Fatalf("it was ended after %d minutes", minute)
		}
	}
	if events[Trouble] != maxTries || len(s.sessions.all) != 0 {
		t.Errorf("the events are %v, and the sessions %v", events, s.sessions.all)
	}
}

func TestThePONAIsAskedAboutCallsWithoutTheLock(t *testing.T) {
	s, _ := openService(t)
	post(s, s.token, emergencyForm)
	until := time.Now().Add(3 * time.Hour)
	s.options.CalledUntil = func(chain.MAC) time.Time {
		if !s.mu.TryLock() {
			t.Fatal("the lock is held")
		}
		s.mu.Unlock()
		return until
	}
	s.Sweep(t.Context(), time.Now().Add(2*time.Hour))
	if session, _ := s.Session(chain.MAC{2, 0, 0, 0, 0, 1}); !session.Until.Equal(until) {
		t.Errorf("the session lasts until %v, not %v", session.Until, until)
	}
}

func TestAChangeIsPublishedAgainAfterAPanic(t *testing.T) {
	s, _ := openService(t)
	var log strings.Builder
	s.options.Log = slog.New(slog.NewTextHandler(&log, nil))
	s.options.Publish = func(map[chain.MAC]*Session) { panic("a fault") }
	caught := task.Recover(func() { post(s, s.token, emergencyForm) })
	if caught == nil || !strings.Contains(log.String(), "level=ERROR") || !strings.Contains(log.String(), "(*Service).decide") {
		t.Fatalf("the request ended with %v, and the log has %s", caught, &log)
	}
	var published map[chain.MAC]*Session
	s.options.Publish = func(changes map[chain.MAC]*Session) { published = changes }
	s.Sweep(t.Context(), time.Now())
	if published[chain.MAC{2, 0, 0, 0, 0, 1}] == nil {
		t.Errorf("%v was published", published)
	}
}

func TestNoEntryEndsBeforeItsWindowAndAllEnd(t *testing.T) {
	for seed := range uint64(200) {
		random, now := rand.New(rand.NewPCG(seed, 0)), time.Unix(0, 0)
		table, promised := sessions{all: map[chain.MAC]Session{}}, map[chain.MAC]time.Time{}
		for step := range 400 {
			now = now.Add(time.Duration(random.IntN(600)) * time.Second)
			link, until := Link{Station: chain.MAC{2, byte(random.IntN(4))}, ID: string(rune('a' + random.IntN(2)))}, now.Add(time.Duration(random.IntN(120))*time.Minute)
			_, known := table.all[link.Station]
			switch action := random.IntN(8); {
			case step >= 300 || action > 1 || action == 1 && !known:
				until = time.Time{}
			case action == 0:
				table.start(Session{Link: link, Until: until})
			default:
				table.extend(link.Station, until)
			}
			if until.After(promised[link.Station]) {
				promised[link.Station] = until
			}
			for _, s := range table.due(now, 2) {
				if now.Before(promised[s.Station]) {
					t.Fatalf("seed %d: %s is ended %v early", seed, s.Station, promised[s.Station].Sub(now))
				}
			}
		}
		if len(table.all) > 0 {
			t.Fatalf("seed %d: %v never ends", seed, table.all)
		}
	}
}

func TestPlaces(t *testing.T) {
	// The attribute has the index, code and entity, then the time of the sighting, and then the expiry.
	about := func(start, expiry string) string { return start + "0000000000000000" + expiry + "00000000" }
	const floor3, floor4, whiteHouse = "55531b0133", "55531b0134", "484DCB98634765ED42C41440000F0001"
	now := time.Date(2037, 1, 1, 0, 0, 0, 0, time.UTC) // NTP's seconds have wrapped
	for _, row := range []struct {
		information, data, floor string
		position, warning        bool
	}{
		{about("00010001", "00000000"), "0001" + floor3, "3", false, false},
		{about("00010001", "7f000000") + "," + about("00020101", "00000000"), "0002" + whiteHouse + ",0001" + floor3, "3", true, false},
		{about("00010001", "00000000") + "," + about("00020000", "00000000"), "0001" + floor3 + ",0002" + floor4, "4", false, false},
		{about("00010001", "ff000000"), "0001" + floor3, "", false, false},
		{about("00010001", "00000000"), "0002" + floor3, "", false, false},
		{about("00010101", "00000000"), "0001" + floor3, "", false, true},
		{about("00010007", "00000000"), "0001" + floor3, "", false, true},
	} {
		r, warning, err := readReport(now, url.Values{"nas": {"::1"}, "location_information": {row.information}, "location_data": {row.data}})
		testenv.Check(t, err)
		if r.location.Floor != row.floor || r.location.Known() != row.position || (warning != nil) != row.warning {
			t.Errorf("%+v is %q, %v", row, r.location, warning)
		}
	}
}

func FuzzPlace(f *testing.F) {
	civic, _ := hex.DecodeString("000055531b0133")
	f.Add(make([]byte, informationSize), civic)
	f.Add(append([]byte{0, 0, geodeticCode}, make([]byte, informationSize)...), []byte("\x00\x00sixteen bytes..."))
	f.Fuzz(func(t *testing.T, information, data []byte) {
		decoded, _ := readLocation(time.Unix(0, 0), [][]byte{information}, [][]byte{data})
		testenv.Check(t, decoded.Check())
	})
}

func FuzzEndpoint(f *testing.F) {
	s, _ := openService(f)
	f.Add(emergencyForm + "&home_status=1&location_data=0x00,zz")
	f.Fuzz(func(t *testing.T, form string) {
		if code := post(s, s.token, form).Code; code != http.StatusOK && code != http.StatusBadRequest {
			t.Fatalf("the status is %d", code)
		}
	})
}
