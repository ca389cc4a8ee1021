package psaproute

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paulmach/orb"

	"github.com/emsvc/emsvc/internal/ecrit/lost"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/location"
)

func alarmed(r *Router, want string) bool {
	return strings.Contains(strings.Join(r.Alarms(), "\n"), want)
}

func TestAnExpiredMappingOutlivesItsServerAndARestart(t *testing.T) {
	server, o := plainMock(t, always(mapped("a", inAnHour, unitBoundary, ""))), Options{StateDir: t.TempDir()}
	r := open(t, server.config(), o)
	r.fetchAhead(t, 0, boulder, at(0.5, 0.5))
	testenv.Check(t, r.lost.save())
	server.Close()

	r = open(t, server.config(), o)
	r.fetchAhead(t, 48*time.Hour, boulder)
	r.expect(t, "sos", at(0.1, 0.9), "sos a")
	if d := r.expect(t, "sos.fire", boulder, "sos a"); d.Pending || !strings.Contains(strings.Join(d.Why, ""), "expired at "+inAnHour) {
		t.Error(d)
	}
	if !alarmed(r, "refused") || !alarmed(r, "expired mappings are in use for 1 of 1") {
		t.Error(r.Alarms())
	}
}

func TestManyPlacesMakeFewQuestions(t *testing.T) {
	server := plainMock(t, always(mapped("a", inAnHour, unitBoundary, "")))
	r := open(t, server.config(), Options{})
	var rooms []location.Location
	for i := range 1000 {
		room := location.Location{Civic: boulder.Civic, Position: at(0.5, float64(i)/1000).Position}
		room.Room = fmt.Sprint("R", i)
		rooms = append(rooms, room)
	}
	r.fetchAhead(t, 0, rooms...)
	r.fetchAhead(t, 47*time.Minute, rooms...)
	if asked := server.asked(); len(asked) != 2 || strings.Contains(strings.Join(asked, ""), "ROOM") {
		t.Errorf("want one address without its room, and one point: %q", asked)
	}
	server.say(mapped("b", "NO-EXPIRATION", unitBoundary, ""))
	r.fetchAhead(t, 49*time.Minute, rooms...)
	r.expect(t, "sos", rooms[7], "sos b")
	if r.expect(t, "sos", at(0.9, 0.9), "sos b"); len(server.asked()) != 4 {
		t.Errorf("%d questions after a refresh", len(server.asked()))
	}
}

func TestWhatAServerMaySay(t *testing.T) {
	const substituted, guessed = "<service>urn:service:sos</service>", "<warnings><defaultMappingReturned/></warnings>"
	for name, c := range map[string]struct {
		fire, want string
		fails      bool
	}{
		"a mapping":              {mapped("fire", inAnHour, "", ""), "sos.fire fire a", false},
		"an expired one":         {mapped("fire", "2007-01-01T00:00:00Z", "", ""), "sos.fire fire a", false},
		"a substitute":           {mapped("a", inAnHour, substituted, ""), "sos a", false},
		"a default":              {mapped("guess", inAnHour, "", guessed), "sos a guess", false},
		"no such service":        {failure("serviceNotImplemented"), "sos a", false},
		"no SIP":                 {mapped("a b", inAnHour, "", ""), "sos a", false},
		"an error in HTTP 200":   {failure("internalError"), "sos a", true},
		"a web page":             {"<html>sip:x@psap.test</html>", "sos a", true},
		"too deep":               {strings.Repeat("<a>", 100), "sos a", true},
		"an answer to something": {"<listServicesResponse/>", "sos a", true},
	} {
		t.Run(name, func(t *testing.T) {
			server := plainMock(t, always(mapped("a", inAnHour, "", "")))
			r := open(t, server.config(), Options{})
			r.fetchAhead(t, 0, boulder)
			server.say(c.fire)
			if err := r.Fetch(t.Context(), "sos.fire", boulder); (err != nil) != c.fails || alarmed(r, server.URL) != c.fails {
				t.Error(err, r.Alarms())
			}
			r.expect(t, "sos.fire", boulder, c.want)
		})
	}
}

func TestAFailureKeepsAMappingAndARefusalEndsIt(t *testing.T) {
	server := plainMock(t, always(mapped("a", inAnHour, unitBoundary, "")))
	r, place := open(t, server.config(), Options{}), at(0.5, 0.5)
	r.fetchAhead(t, 0, place)
	server.say(failure("serverError"))
	r.fetchAhead(t, 2*time.Hour, place)
	r.expect(t, "sos", place, "sos a")
	server.say(failure("notFound"))
	r.fetchAhead(t, 3*time.Hour, place)
	if d := r.expect(t, "sos", place, ""); d.Pending || len(r.Alarms()) > 0 {
		t.Error(d, r.Alarms())
	}
}

func TestAnUnknownAddressIsRoutedByItsPosition(t *testing.T) {
	server := plainMock(t, func(request string) string {
		if strings.Contains(request, `profile="civic"`) {
			return failure("notFound")
		}
		return mapped("a", inAnHour, "", "")
	})
	r, place := open(t, server.config(), Options{}), location.Location{Civic: boulder.Civic, Position: at(1, 1).Position}
	testenv.Check(t, r.Fetch(t.Context(), "sos", place))
	r.expect(t, "sos", place, "sos a")
}

func TestValidation(t *testing.T) {
	server := plainMock(t, always(mapped("a", inAnHour, "", "<locationValidation><invalid> ca:PC\nRD </invalid></locationValidation>")))
	r := open(t, server.config(), Options{})
	testenv.Check(t, r.Fetch(t.Context(), "sos", boulder))
	testenv.Check(t, r.Fetch(t.Context(), "sos", boulder))
	if got, asked := r.Invalid(boulder), server.asked(); !slices.Equal(got, []string{"PC", "RD"}) || len(asked) != 1 || !strings.Contains(asked[0], `validateLocation="true"`) {
		t.Error(got, asked)
	}
}

func TestNoCacheIsUsedButNotKept(t *testing.T) {
	server, o := plainMock(t, always(mapped("a", "NO-CACHE", unitBoundary, ""))), Options{StateDir: t.TempDir()}
	r := open(t, server.config(), o)
	for range 2 {
		testenv.Check(t, r.Fetch(t.Context(), "sos", at(0.5, 0.5)))
	}
	r.expect(t, "sos", at(0.5, 0.5), "sos a")
	r.expect(t, "sos", at(0.6, 0.6), "")
	testenv.Check(t, r.lost.save())
	if text, err := os.ReadFile(r.lost.path); err != nil || strings.Contains(string(text), "psap.test") || len(server.asked()) != 2 {
		t.Error(err, len(server.asked()), string(text))
	}
}

func TestALongBoundaryIsDoneWithout(t *testing.T) {
	server := plainMock(t, func(request string) string {
		return mapped("a", inAnHour, strings.Repeat(" ", strings.Count(request, `serviceBoundary="value"`)*3<<20), "")
	})
	r := open(t, server.config(), Options{})
	testenv.Check(t, r.Fetch(t.Context(), "sos", boulder))
	r.expect(t, "sos", boulder, "sos a")
}

func TestADeadServerIsLeftAloneForAWhile(t *testing.T) {
	server := plainMock(t, always("down"))
	r := open(t, server.config(), Options{})
	r.fetchAhead(t, 0, boulder, at(1, 1), at(2, 2))
	if err := r.Fetch(t.Context(), "sos", boulder); err == nil || len(server.asked()) != 1 {
		t.Error(err, len(server.asked()))
	}
	server.say(mapped("a", inAnHour, "", ""))
	r.fetchAhead(t, shortestPause, boulder)
	if r.expect(t, "sos", boulder, "sos a"); len(r.Alarms()) > 0 {
		t.Error(r.Alarms())
	}
}

func TestACallWaitsForNoServerAndTeachesTheNext(t *testing.T) {
	arrived, release := make(chan struct{}, 8), make(chan struct{})
	server := plainMock(t, func(request string) string {
		if arrived <- struct{}{}; strings.Contains(request, "BOULDER") {
			<-release
		}
		return mapped("a", inAnHour, "", "")
	})
	o := Options{StateDir: t.TempDir()}
	r := open(t, server.config(), o)
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() { r.Run(ctx); close(done) }()
	r.expect(t, "sos", boulder, "")
	<-arrived
	if d := r.expect(t, "sos", boulder, ""); !d.Pending { // while the server hangs
		t.Error(d)
	}
	r.expect(t, "sos", at(1, 1), "")
	close(release)
	<-arrived // questions go in order, so the first has been answered
	r.expect(t, "sos", boulder, "sos a")
	stop()
	<-done
	open(t, server.config(), o).expect(t, "sos", boulder, "sos a")
}

func TestAnotherServersMappingsServeUntilReplaced(t *testing.T) {
	first, o := plainMock(t, always(mapped("a", "NO-EXPIRATION", "", ""))), Options{StateDir: t.TempDir()}
	r := open(t, first.config(), o)
	r.fetchAhead(t, 0, boulder)
	testenv.Check(t, r.lost.save())
	r = open(t, plainMock(t, always(mapped("b", inAnHour, "", ""))).config(), o)
	r.expect(t, "sos", boulder, "sos a")
	r.fetchAhead(t, 0, boulder)
	r.expect(t, "sos", boulder, "sos b")
}

func TestTheDiskStopsNoCall(t *testing.T) {
	server, dir := plainMock(t, always(mapped("a", inAnHour, "", ""))), t.TempDir()
	path := filepath.Join(dir, cacheFile)
	for _, text := range []string{`{"format":`, `{"format":"LoST mappings","version":2}`} {
		testenv.Check(t, os.WriteFile(path, []byte(text), 0o600))
		if r := open(t, server.config(), Options{StateDir: dir}); !alarmed(r, "fetched anew") {
			t.Error(r.Alarms())
		}
	}
	r := open(t, server.config(), Options{StateDir: path}) // not a directory
	r.fetchAhead(t, 0, boulder)
	if r.expect(t, "sos", boulder, "sos a"); r.lost.save() == nil || !alarmed(r, "will not outlast a restart") {
		t.Error(r.Alarms())
	}
}

func TestTheCacheIsBoundedAndKeepsKnownPlaces(t *testing.T) {
	c, known := newCache(), question{"urn:service:sos", spot{Address: boulder.Civic}}
	c.know(today, []spot{known.spot})
	c.postpone(today, known)
	for i := range int32(2 * maxEntries) {
		c.postpone(today, question{known.service, spot{Point: gridPoint{i, i}}})
	}
	if len(c.entries) != maxEntries || c.exact(known).Due.IsZero() {
		t.Error(len(c.entries), c.exact(known))
	}
	if c.know(today.Add(forgetAfter+time.Hour), nil); len(c.entries) > 0 {
		t.Error(len(c.entries))
	}
}

func FuzzRestore(f *testing.F) {
	c, q := newCache(), question{"urn:service:sos", spot{Point: gridPoint{1, 1}}}
	region := lost.Region{Polygon: orb.Bound{Max: orb.Point{1, 1}}.ToPolygon()}
	c.store(today, q, learn(today, q, lost.Answer{Mappings: []lost.Mapping{{URIs: []string{"sip:a@psap.test"}, Regions: []lost.Region{region}}}}))
	text, err := json.Marshal(c.snapshot(""))
	testenv.Check(f, err)
	f.Add(text)
	f.Fuzz(func(t *testing.T, text []byte) {
		var s saved
		if json.Unmarshal(text, &s) != nil {
			return
		}
		c := newCache()
		if c.restore(today, s, ""); c.best(today, q).Mapping != "" && c.mappings[c.best(today, q).Mapping] == nil {
			t.Error("an answer without its mapping")
		}
	})
}
