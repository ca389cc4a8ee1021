package psaproute

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paulmach/orb"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/ecrit/lost"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/location"
)

func hasAlarm(r *Router, want string) bool {
	return strings.Contains(strings.Join(r.Alarms(), "\n"), want)
}

func TestAnExpiredMappingOutlivesItsServerAndARestart(t *testing.T) {
	server, o := plainMock(t, always(mappingReply("a", inAnHour, unitBoundary, ""))), Options{StateDir: t.TempDir()}
	r := open(t, server.config(), o)
	r.prefetchAt(t, 0, boulder, at(0.5, 0.5))
	testenv.Check(t, r.lost.save())
	server.Close()

	r = open(t, server.config(), o)
	r.prefetchAt(t, 48*time.Hour, boulder)
	r.expect(t, "sos", at(0.1, 0.9), "sos a")
	if d := r.expect(t, "sos.fire", boulder, "sos a"); d.Pending || !strings.Contains(strings.Join(d.Why, ""), "expired at "+inAnHour) {
		t.Error(d)
	}
	if !hasAlarm(r, "refused") || !hasAlarm(r, "expired mappings are in use for 1 of 1") {
		t.Error(r.Alarms())
	}
}

func TestManyLocationsNeedFewQueries(t *testing.T) {
	server := plainMock(t, always(mappingReply("a", inAnHour, unitBoundary, "")))
	r := open(t, server.config(), Options{})
	var rooms []location.Location
	for i := range 1000 {
		room := location.Location{Civic: boulder.Civic, Position: at(0.5, float64(i)/1000).Position}
		room.Room = fmt.Sprint("R", i)
		rooms = append(rooms, room)
	}
	r.prefetchAt(t, 0, rooms...)
	r.prefetchAt(t, 47*time.Minute, rooms...)
	if received := server.received(); len(received) != 2 || strings.Contains(strings.Join(received, ""), "ROOM") {
		t.Errorf("want one address without its room, and one point: %q", received)
	}
	server.setReply(mappingReply("b", "NO-EXPIRATION", unitBoundary, ""))
	r.prefetchAt(t, 49*time.Minute, rooms...)
	r.expect(t, "sos", rooms[7], "sos b")
	r.expect(t, "sos", at(0.9, 0.9), "sos b")
	if len(server.received()) != 4 {
		t.Errorf("%d questions after a refresh", len(server.received()))
	}
}

func TestEveryKindOfServerReply(t *testing.T) {
	const substituted, guessed = "<service>urn:service:sos</service>", "<warnings><defaultMappingReturned/></warnings>"
	for name, c := range map[string]struct {
		fire, want string
		fails      bool
	}{
		"a mapping":              {mappingReply("fire", inAnHour, "", ""), "sos.fire fire a", false},
		"an expired one":         {mappingReply("fire", "2007-01-01T00:00:00Z", "", ""), "sos.fire fire a", false},
		"a substitute":           {mappingReply("a", inAnHour, substituted, ""), "sos a", false},
		"a default":              {mappingReply("guess", inAnHour, "", guessed), "sos a guess", false},
		"no such service":        {errorReply("serviceNotImplemented"), "sos a", false},
		"no SIP":                 {mappingReply("a b", inAnHour, "", ""), "sos a", false},
		"an error in HTTP 200":   {errorReply("internalError"), "sos a", true},
		"a web page":             {"<html>sip:x@psap.test</html>", "sos a", true},
		"too deep":               {strings.Repeat("<a>", 100), "sos a", true},
		"an answer to something": {"<listServicesResponse/>", "sos a", true},
	} {
		t.Run(name, func(t *testing.T) {
			server := plainMock(t, always(mappingReply("a", inAnHour, "", "")))
			r := open(t, server.config(), Options{})
			r.prefetchAt(t, 0, boulder)
			server.setReply(c.fire)
			if err := r.Fetch(t.Context(), "sos.fire", boulder); (err != nil) != c.fails || hasAlarm(r, server.URL) != c.fails {
				t.Error(err, r.Alarms())
			}
			r.expect(t, "sos.fire", boulder, c.want)
		})
	}
}

func TestAFailureKeepsAMappingAndARefusalEndsIt(t *testing.T) {
	server := plainMock(t, always(mappingReply("a", inAnHour, unitBoundary, "")))
	r, loc := open(t, server.config(), Options{}), at(0.5, 0.5)
	r.prefetchAt(t, 0, loc)
	server.setReply(errorReply("serverError"))
	r.prefetchAt(t, 2*time.Hour, loc)
	r.expect(t, "sos", loc, "sos a")
	server.setReply(errorReply("notFound"))
	r.prefetchAt(t, 3*time.Hour, loc)
	if d := r.expect(t, "sos", loc, ""); d.Pending || len(r.Alarms()) > 0 {
		t.Error(d, r.Alarms())
	}
}

func TestAnUnknownAddressIsRoutedByItsPosition(t *testing.T) {
	server := plainMock(t, func(request string) string {
		if strings.Contains(request, `profile="civic"`) {
			return errorReply("notFound")
		}
		return mappingReply("a", inAnHour, "", "")
	})
	r, loc := open(t, server.config(), Options{}), location.Location{Civic: boulder.Civic, Position: at(1, 1).Position}
	testenv.Check(t, r.Fetch(t.Context(), "sos", loc))
	r.expect(t, "sos", loc, "sos a")
}

func TestValidation(t *testing.T) {
	server := plainMock(t, always(mappingReply("a", inAnHour, "", "<locationValidation><invalid> ca:PC\nRD </invalid></locationValidation>")))
	r := open(t, server.config(), Options{})
	testenv.Check(t, r.Fetch(t.Context(), "sos", boulder))
	testenv.Check(t, r.Fetch(t.Context(), "sos", boulder))
	if got, received := r.Invalid(boulder), server.received(); !slices.Equal(got, []string{"PC", "RD"}) || len(received) != 1 || !strings.Contains(received[0], `validateLocation="true"`) {
		t.Error(got, received)
	}
}

func TestNoCacheIsUsedButNotKept(t *testing.T) {
	server, o := plainMock(t, always(mappingReply("a", "NO-CACHE", unitBoundary, ""))), Options{StateDir: t.TempDir()}
	r := open(t, server.config(), o)
	for range 2 {
		testenv.Check(t, r.Fetch(t.Context(), "sos", at(0.5, 0.5)))
	}
	r.expect(t, "sos", at(0.5, 0.5), "sos a")
	r.expect(t, "sos", at(0.6, 0.6), "")
	testenv.Check(t, r.lost.save())
	if text, err := os.ReadFile(r.lost.path); err != nil || strings.Contains(string(text), "psap.test") || len(server.received()) != 2 {
		t.Error(err, len(server.received()), string(text))
	}
}

func TestAnOversizedBoundaryIsLeftOut(t *testing.T) {
	server := plainMock(t, func(request string) string {
		return mappingReply("a", inAnHour, strings.Repeat(" ", strings.Count(request, `serviceBoundary="value"`)*3<<20), "")
	})
	r := open(t, server.config(), Options{})
	testenv.Check(t, r.Fetch(t.Context(), "sos", boulder))
	r.expect(t, "sos", boulder, "sos a")
}

func TestAnUnreachableServerIsRetriedAfterABackoff(t *testing.T) {
	server := plainMock(t, always("down"))
	r := open(t, server.config(), Options{})
	r.prefetchAt(t, 0, boulder, at(1, 1), at(2, 2))
	if err := r.Fetch(t.Context(), "sos", boulder); err == nil || len(server.received()) != 1 {
		t.Error(err, len(server.received()))
	}
	server.setReply(mappingReply("a", inAnHour, "", ""))
	r.prefetchAt(t, minBackoff, boulder)
	r.expect(t, "sos", boulder, "sos a")
	if len(r.Alarms()) > 0 {
		t.Error(r.Alarms())
	}
}

func TestACallWaitsForNoServerAndTeachesTheNext(t *testing.T) {
	arrived, release := make(chan struct{}, 8), make(chan struct{})
	server := plainMock(t, func(request string) string {
		arrived <- struct{}{}
		if strings.Contains(request, "BOULDER") {
			<-release
		}
		return mappingReply("a", inAnHour, "", "")
	})
	o := Options{StateDir: t.TempDir()}
	r := open(t, server.config(), o)
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() { r.Run(ctx); close(done) }()
	r.expect(t, "sos", boulder, "")
	<-arrived
	if d := r.expect(t, "sos", boulder, ""); !d.Pending { // The server has not answered yet.
		t.Error(d)
	}
	r.expect(t, "sos", at(1, 1), "")
	close(release)
	<-arrived // Queries are sent in order, so the first has been answered.
	r.expect(t, "sos", boulder, "sos a")
	stop()
	<-done
	open(t, server.config(), o).expect(t, "sos", boulder, "sos a")
}

func TestRunWorksAgainAfterAPanicUnderTheLock(t *testing.T) {
	arrived := make(chan struct{}, 8)
	server := plainMock(t, func(string) string {
		arrived <- struct{}{}
		return mappingReply("a", inAnHour, "", "")
	})
	r := open(t, server.config(), Options{StateDir: t.TempDir()})
	r.Know(slices.Values([]location.Location{boulder, at(1, 1)}))
	// The prefetch loop first reads the clock while it holds the lock.
	var crashed atomic.Bool
	r.now = func() time.Time {
		if !crashed.Swap(true) {
			panic("broken clock")
		}
		return today
	}
	if task.Recover(func() { r.Run(t.Context()) }) == nil {
		t.Fatal("Run did not panic")
	}
	r.expect(t, "sos", location.Location{}, "")
	if !r.lost.mu.TryLock() {
		t.Fatal("the lock is still held")
	}
	r.lost.mu.Unlock()

	ctx, stop := context.WithCancel(t.Context())
	var running task.Group
	running.Go(ctx, func() { r.Run(ctx) })
	<-arrived
	<-arrived // The first answer has been stored, since the second query has been sent.
	stop()
	running.Wait()
	if len(r.Route(today, "sos", boulder).URIs)+len(r.Route(today, "sos", at(1, 1)).URIs) == 0 {
		t.Error("nothing was prefetched after the panic")
	}
}

func TestAPanicInFetchFailsOnlyThatFetch(t *testing.T) {
	server := plainMock(t, always(mappingReply("a", inAnHour, "", "")))
	r := open(t, server.config(), Options{})
	client := r.lost.client
	r.lost.client = nil
	if _, crashed := errors.AsType[*task.Panic](r.Fetch(t.Context(), "sos", boulder)); !crashed {
		t.Error("Fetch did not return the panic")
	}
	r.lost.client = client
	testenv.Check(t, r.Fetch(t.Context(), "sos", boulder))
	r.expect(t, "sos", boulder, "sos a")
}

func TestAnotherServersMappingsServeUntilReplaced(t *testing.T) {
	first, o := plainMock(t, always(mappingReply("a", "NO-EXPIRATION", "", ""))), Options{StateDir: t.TempDir()}
	r := open(t, first.config(), o)
	r.prefetchAt(t, 0, boulder)
	testenv.Check(t, r.lost.save())
	r = open(t, plainMock(t, always(mappingReply("b", inAnHour, "", ""))).config(), o)
	r.expect(t, "sos", boulder, "sos a")
	r.prefetchAt(t, 0, boulder)
	r.expect(t, "sos", boulder, "sos b")
}

func TestTheDiskStopsNoCall(t *testing.T) {
	server, dir := plainMock(t, always(mappingReply("a", inAnHour, "", ""))), t.TempDir()
	path := filepath.Join(dir, cacheFile)
	for _, text := range []string{`{"format":`, `{"format":"LoST mappings","version":2}`} {
		testenv.Check(t, os.WriteFile(path, []byte(text), 0o600))
		if r := open(t, server.config(), Options{StateDir: dir}); !hasAlarm(r, "fetched again") {
			t.Error(r.Alarms())
		}
	}
	r := open(t, server.config(), Options{StateDir: path}) // The path is not a directory.
	r.prefetchAt(t, 0, boulder)
	r.expect(t, "sos", boulder, "sos a")
	if r.lost.save() == nil || !hasAlarm(r, "will not survive a restart") {
		t.Error(r.Alarms())
	}
}

func TestTheCacheIsBoundedAndKeepsKnownPlaces(t *testing.T) {
	c, known := newCache(), query{"urn:service:sos", locationKey{Address: boulder.Civic}}
	c.setKnown(today, []locationKey{known.locationKey})
	c.postpone(today, known)
	for i := range int32(2 * maxEntries) {
		c.postpone(today, query{known.service, locationKey{Point: gridPoint{i, i}}})
	}
	if len(c.entries) != maxEntries || c.exact(known).Due.IsZero() {
		t.Error(len(c.entries), c.exact(known))
	}
	c.setKnown(today.Add(unusedLifetime+time.Hour), nil)
	if len(c.entries) > 0 {
		t.Error(len(c.entries))
	}
}

func FuzzRestore(f *testing.F) {
	c, q := newCache(), query{"urn:service:sos", locationKey{Point: gridPoint{1, 1}}}
	region := lost.Region{Polygon: orb.Bound{Max: orb.Point{1, 1}}.ToPolygon()}
	c.store(today, q, updateFromReply(today, q, lost.Answer{Mappings: []lost.Mapping{{URIs: []string{"sip:a@psap.test"}, Regions: []lost.Region{region}}}}))
	text, err := json.Marshal(c.snapshot(""))
	testenv.Check(f, err)
	f.Add(text)
	f.Fuzz(func(t *testing.T, text []byte) {
		var s savedCache
		if json.Unmarshal(text, &s) != nil {
			return
		}
		c := newCache()
		c.restore(today, s, "")
		if c.best(today, q).Mapping != "" && c.mappings[c.best(today, q).Mapping] == nil {
			t.Error("an answer without its mapping")
		}
	})
}
