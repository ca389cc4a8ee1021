package console

import (
	"archive/zip"
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paulmach/orb"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/ecrit/boundary"
	"github.com/emsvc/emsvc/internal/places/placeedit"
	"github.com/emsvc/emsvc/internal/pona/calllog"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/locdb"
)

// fixture is a console on a site that only has calls and places.
type fixture struct {
	t                     *testing.T
	console               *Console
	calls                 *calllog.Log
	keys                  Credentials
	viewer, administrator string
	reloads               atomic.Int32
}

func (*fixture) Settings() Settings               { return Settings{Hosts: []string{"pona.example.org"}} }
func (*fixture) Condition() Condition             { return healthyCondition() }
func (*fixture) Nodes() []Node                    { return healthyNodes() }
func (*fixture) Ports(chain.MAC) []Port           { return nil }
func (*fixture) Audit(func(locdb.Finding))        {}
func (*fixture) Boundaries() []*boundary.Boundary { return nil }
func (*fixture) Alerts() []capxml.Alert           { return nil }
func (f *fixture) Calls() *calllog.Log            { return f.calls }
func (f *fixture) ReloadPlaces() error            { f.reloads.Add(1); return nil }

func newFixture(t *testing.T) *fixture {
	t.Parallel()
	dir := t.TempDir()
	calls, err := calllog.Open(filepath.Join(dir, calllog.FileName), time.Hour)
	testenv.Check(t, err)
	f := &fixture{t: t, calls: calls, keys: Credentials(dir)}
	f.viewer, err = f.keys.Add(Credential{Name: "desk", Role: Viewer})
	testenv.Check(t, err)
	f.administrator, err = f.keys.Add(Credential{Name: "network", Role: Administrator})
	testenv.Check(t, err)
	f.console = New(f, dir, slog.New(slog.DiscardHandler))
	return f
}

// request builds an API request from a line such as "GET calls". Each sheet becomes an uploaded file.
func (f *fixture) request(line, key string, sheets ...string) *http.Request {
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	for i, sheet := range sheets {
		file, err := form.CreateFormFile("file", fmt.Sprintf("sheet%d.csv", i))
		testenv.Check(f.t, err)
		fmt.Fprint(file, sheet)
	}
	testenv.Check(f.t, form.Close())
	method, path, _ := strings.Cut(line, " ")
	r := httptest.NewRequestWithContext(f.t.Context(), method, "http://127.0.0.1:8081/api/v1/"+path, &body)
	r.Header.Set("Content-Type", form.FormDataContentType())
	if key != "" {
		r.Header.Set("Authorization", "Bearer "+key)
	}
	return r
}

func (f *fixture) expect(r *http.Request, status int, text string) *httptest.ResponseRecorder {
	f.t.Helper()
	w := httptest.NewRecorder()
	f.console.ServeHTTP(w, r)
	if w.Code != status || !strings.Contains(w.Body.String(), text) {
		f.t.Errorf("%s %s on %s got %d, not %d with %q: %.300s", r.Method, r.URL, r.Host, w.Code, status, text, w.Body)
	}
	return w
}

func decode[T any](t *testing.T, text []byte) (value T) {
	t.Helper()
	testenv.Check(t, json.Unmarshal(text, &value))
	return value
}

const sheet = "bssid,address,floor\n02:00:00:00:01:10,\"1619 Pine Street, Boulder, CO 80302\",3\n"

// TestDocumentedAPI takes its list of requests, and their roles, from the manual.
func TestDocumentedAPI(t *testing.T) {
	f := newFixture(t)
	f.calls.Begin(calllog.Record{ID: "ID", Started: time.Now()})
	page, err := os.ReadFile("../../../docs/reference/http-api.md")
	testenv.Check(t, err)
	tried := 0
	for row := range strings.Lines(string(page)) {
		if !strings.HasPrefix(row, "| `GET ") && !strings.HasPrefix(row, "| `POST ") {
			continue
		}
		tried++
		line := strings.Replace(strings.Split(row, "`")[1], "MAC", mac(2).String(), 1)
		f.expect(f.request(line, ""), http.StatusUnauthorized, "pona console add")
		f.expect(f.request(line, f.viewer+"X"), http.StatusUnauthorized, "wrong")
		if strings.Contains(row, "| administrator |") {
			f.expect(f.request(line, f.viewer, sheet), http.StatusForbidden, "administrator")
		} else if line != "GET events" {
			f.expect(f.request(line, f.viewer), http.StatusOK, "{")
		}
	}
	if tried != 13 {
		t.Errorf("the manual has %d requests", tried)
	}
}

func TestOtherSitesAndNamesAreRefused(t *testing.T) {
	f := newFixture(t)
	for host, status := range map[string]int{
		"localhost:8081": 200, "[::1]:8081": 200, "[::1]": 200, "192.0.2.1": 200, "PONA.example.org.:443": 200,
		"other.example.org:8081": 421, "127.0.0.1.example.org": 421, "localhost.example.org": 421, "": 421,
	} {
		r := f.request("GET session", f.viewer)
		r.Host = host
		f.expect(r, status, "")
	}
	for header, value := range map[string]string{"Sec-Fetch-Site": "cross-site", "Origin": "http://127.0.0.1:9000"} {
		r := f.request("POST places/preview", f.administrator, sheet)
		r.Header.Set(header, value)
		f.expect(r, http.StatusForbidden, "another site")
	}
	page := f.expect(httptest.NewRequest(http.MethodGet, "http://localhost/", nil), http.StatusOK, "<!doctype html>")
	if policy := page.Header().Get("Content-Security-Policy"); !strings.Contains(policy, "default-src 'none'") || strings.Contains(policy, "http") || strings.Contains(policy, "unsafe") {
		t.Errorf("the policy is %q", policy)
	}
}

func TestKeysAreStoredHashed(t *testing.T) {
	f := newFixture(t)
	stored, err := os.ReadFile(f.keys.path())
	testenv.Check(t, err)
	if bytes.Contains(stored, []byte(strings.TrimPrefix(f.viewer, keyPrefix))) {
		t.Errorf("the key is in %s", stored)
	}
	if _, err := f.keys.Add(Credential{Name: "Desk", Role: Administrator}); err == nil {
		t.Error("a name got a second key")
	}
	testenv.Check(t, os.WriteFile(f.keys.path(), stored[:len(stored)/2], 0o600))
	f.expect(f.request("GET session", f.viewer), http.StatusServiceUnavailable, "console.json")
}

func TestImportIsWhatWasPreviewed(t *testing.T) {
	f := newFixture(t)
	preview := decode[placeedit.Result](t, f.expect(f.request("POST places/preview", f.administrator, sheet), http.StatusOK, `"added":1`).Body.Bytes())
	apply := "POST places/import?digest=" + preview.Digest
	f.expect(f.request("POST places/import", f.administrator, sheet), http.StatusBadRequest, "digest is missing")
	f.expect(f.request(apply, f.administrator, strings.Replace(sheet, ",3", ",4", 1)), http.StatusConflict, "nothing was imported")
	f.expect(f.request("GET places/history", f.viewer), http.StatusOK, `{"revisions":[]}`)
	f.expect(f.request(apply, f.administrator, sheet), http.StatusOK, `"added":1`)
	f.expect(f.request(apply, f.administrator, sheet), http.StatusConflict, "nothing was imported")
	f.expect(f.request("GET places/history", f.viewer), http.StatusOK, `"user":"network at the console","command":"import sheet0.csv"`)
	if f.reloads.Load() != 1 {
		t.Errorf("the PONA was told %d times", f.reloads.Load())
	}
	f.expect(f.request("POST places/preview?replace=true&column=AP%3Dbssid", f.administrator, "AP,floor\n02:00:00:00:01:11,1\n"), http.StatusOK, `"added":1,"changed":0,"removed":1`)
}

func TestBadRequests(t *testing.T) {
	f := newFixture(t)
	for _, line := range []string{
		"GET calls?kind=all", "GET calls?limit=501", "GET calls?since=today", "GET calls?before=*", "GET nodes/ap",
		"POST places/preview?country=Atlantis", "POST places/preview?duplicates=all", "POST places/preview?replace=yes",
		"POST places/preview?subnet_length=33", "POST places/preview?column=x", "POST places/preview?encoding=x",
	} {
		f.expect(f.request(line, f.administrator, sheet), http.StatusBadRequest, `{"error":`)
	}
	f.expect(f.request("GET calls/none", f.viewer), http.StatusNotFound, "no record")
	f.expect(f.request("GET nodes/"+mac(9).String(), f.viewer), http.StatusNotFound, "no node")
	preview := func(status int, text string, sheets ...string) {
		f.expect(f.request("POST places/preview", f.administrator, sheets...), status, text)
	}
	preview(http.StatusBadRequest, "there is no file")
	preview(http.StatusBadRequest, "16 files", slices.Repeat([]string{sheet}, maxFiles+1)...)
	preview(http.StatusRequestEntityTooLarge, "16 MB", strings.Repeat("x", maxUpload))
	preview(http.StatusUnprocessableEntity, "sheet0.csv row 2", "bssid,floor\nnone,1\n")
	preview(http.StatusUnprocessableEntity, "limit of 100000 rows", "chassis,port,floor\n"+strings.Repeat("sw1,1/1-48,1\n", maxPlaces/40))
}

func TestLargeWorkbookIsRefused(t *testing.T) {
	f := newFixture(t)
	var file strings.Builder
	book := zip.NewWriter(&file)
	part, err := book.CreateRaw(&zip.FileHeader{Name: "xl/workbook.xml", CompressedSize64: 1 << 20, UncompressedSize64: maxUnpacked + 1})
	testenv.Check(t, err)
	_, err = part.Write(make([]byte, 1<<20))
	testenv.Check(t, errors.Join(err, book.Close()))
	f.expect(f.request("POST places/preview", f.administrator, file.String()), http.StatusUnprocessableEntity, "limit of 128 MB")
}

func TestCallsComeInPages(t *testing.T) {
	f := newFixture(t)
	for i := range 5 {
		f.calls.Begin(calllog.Record{ID: fmt.Sprint(i), Started: time.Now().Add(time.Duration(i) * time.Second)})
	}
	ids, before := "", ""
	for range 3 {
		page := decode[callPage](t, f.expect(f.request("GET calls?limit=2&before="+before, f.viewer), http.StatusOK, "").Body.Bytes())
		for _, c := range page.Calls {
			ids += c.ID
		}
		before = page.Next
	}
	if ids != "43210" || before != "" {
		t.Errorf("the pages have %q, and end with %q", ids, before)
	}
}

// stuckClient never reads what is written to it.
type stuckClient struct {
	*httptest.ResponseRecorder
	stuck chan<- struct{}
	freed <-chan struct{}
}

func (c stuckClient) Write([]byte) (int, error) {
	c.stuck <- struct{}{}
	<-c.freed
	return 0, io.ErrClosedPipe
}

func TestStuckClientsHoldNobodyUp(t *testing.T) {
	f := newFixture(t)
	stuck := make(chan struct{})
	for range maxStreams - 1 {
		go f.console.ServeHTTP(stuckClient{httptest.NewRecorder(), stuck, t.Context().Done()}, f.request("GET events", f.administrator))
		<-stuck
	}
	server := httptest.NewUnstartedServer(f.console)
	server.Config.WriteTimeout, server.Config.ReadTimeout = heartbeat/2, heartbeat/2 // A stream must outlast these.
	server.Start()
	defer server.Close()
	r, err := http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL+"/api/v1/events", nil)
	testenv.Check(t, err)
	r.Header.Set("Authorization", "Bearer "+f.viewer)
	response, err := server.Client().Do(r)
	testenv.Check(t, err)
	defer response.Body.Close()
	lines := bufio.NewScanner(response.Body)
	next := func() (o overview, open bool) {
		for lines.Scan() {
			if data, is := bytes.CutPrefix(lines.Bytes(), []byte("data: ")); is {
				return decode[overview](t, data), true
			}
		}
		return o, false
	}
	next()
	next()
	f.expect(f.request("GET events", f.viewer), http.StatusServiceUnavailable, "64 screens")

	f.calls.Begin(calllog.Record{ID: "real", Kind: calllog.Call, Started: time.Now()})
	f.calls.Begin(calllog.Record{ID: "test", Kind: calllog.Test, Started: time.Now()})
	o, open := next()
	for open && len(o.Calls) < 2 {
		o, open = next()
	}
	if !open || o.Calls[0].ID != "real" {
		t.Fatalf("the stream gave %+v, %v", o, lines.Err())
	}
	_, err = f.keys.Revoke("desk")
	testenv.Check(t, err)
	testenv.Eventually(t, "revoking a key ends its stream", func() bool { _, open := next(); return !open })
}

func TestViewSurvivesAFault(t *testing.T) {
	faulty := true
	var log strings.Builder
	v := view[int]{log: slog.New(slog.NewTextHandler(&log, nil)), compute: func() int {
		if faulty {
			panic("a fault")
		}
		return 7
	}}
	if e := v.get(t.Context(), time.Minute); e.tag != "" {
		t.Errorf("a fault gave %+v", e)
	}
	expectStackLogged(t, log.String(), "TestViewSurvivesAFault")
	faulty = false
	v.expire()
	if v.get(t.Context(), time.Minute).value != 7 {
		t.Error("the view is not taken again")
	}
}

func expectStackLogged(t *testing.T, log, function string) {
	t.Helper()
	if !strings.Contains(log, "level=ERROR") || !strings.Contains(log, function) {
		t.Errorf("no error with a stack through %s was logged: %s", function, log)
	}
}

// faultySite panics when it is asked for its condition.
type faultySite struct{ *fixture }

func (faultySite) Condition() Condition { panic("a fault") }

func TestAHandlersPanicIsLoggedAndAbortsOnlyItsRequest(t *testing.T) {
	f := newFixture(t)
	var log strings.Builder
	f.console = New(faultySite{f}, string(f.keys), slog.New(slog.NewTextHandler(&log, nil)))
	caught := task.Recover(func() { f.console.ServeHTTP(httptest.NewRecorder(), f.request("GET overview", f.viewer)) })
	if caught == nil || caught.Value != http.ErrAbortHandler.Error() {
		t.Errorf("the request ended with %v", caught)
	}
	expectStackLogged(t, log.String(), "faultySite.Condition")
	f.expect(f.request("GET nodes", f.viewer), http.StatusOK, "Clinic")
}

func TestNearestBoundariesAreDrawn(t *testing.T) {
	now := time.Now()
	at := func(name string, east float64, points int) *boundary.Boundary {
		ring := append(orb.Ring{{east, 0}, {east + 1, 0}, {east, 1}}, slices.Repeat(orb.Ring{{east, 0}}, points)...)
		return &boundary.Boundary{Name: name, Parts: []boundary.Part{boundary.NewPart(orb.Polygon{ring})}}
	}
	all := []*boundary.Boundary{at("far", 20, 1), at("near", 5, maxPoints), at("expired", 0, 1), at("here", 0, 1)}
	all[2].Expire = now
	list := nearestBoundaries(all, orb.Point{0.1, 0.1}.Bound(), now)
	if len(list.Boundaries) != 2 || list.Boundaries[0].Name != "here" || list.Boundaries[1].Name != "near" || list.Omitted != 1 {
		t.Errorf("%d are drawn, and %d left out", len(list.Boundaries), list.Omitted)
	}
}
