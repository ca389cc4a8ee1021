package feed

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func alertXML(identifier string) string {
	return `<alert xmlns="urn:oasis:names:tc:emergency:cap:1.2"><identifier>` + identifier +
		`</identifier><sender>s</sender><sent>2030-01-31T12:00:00Z</sent><status>Actual</status><msgType>Alert</msgType><scope>Public</scope></alert>`
}

// agency serves pages by path, and records those that it has sent in full. A page that starts with "->" is a redirect.
type agency struct {
	*httptest.Server
	mu    sync.Mutex
	pages map[string]string
	sent  []string
}

func newAgency(t *testing.T, pages map[string]string) (*agency, *Feed) {
	a := &agency{pages: pages}
	a.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		a.mu.Lock()
		defer a.mu.Unlock()
		page, has := a.pages[r.URL.Path]
		tag := fmt.Sprintf(`"%x"`, sha256.Sum256([]byte(page)))
		w.Header().Set("ETag", tag)
		switch {
		case !has:
			w.Header().Set("Retry-After", "600")
			w.WriteHeader(http.StatusServiceUnavailable)
		case strings.HasPrefix(page, "->"):
			http.Redirect(w, r, page[2:], http.StatusFound)
		case r.Header.Get("If-None-Match") == tag:
			w.WriteHeader(http.StatusNotModified)
		default:
			a.sent = append(a.sent, r.URL.Path)
			_, _ = w.Write([]byte(page))
		}
	}))
	t.Cleanup(a.Close)
	u, _ := url.Parse(a.URL + "/feed")
	return a, New(Config{URL: u})
}

func (a *agency) set(path, page string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.pages[path] = page
}

// expect polls once, and checks which alerts were taken and which pages were sent.
func (a *agency) expect(t *testing.T, f *Feed, taken, sent string) {
	t.Helper()
	var got []string
	testenv.Check(t, f.poll(t.Context(), func(alerts []capxml.Alert) error {
		for _, alert := range alerts {
			got = append(got, alert.Identifier)
		}
		return nil
	}))
	a.mu.Lock()
	defer a.mu.Unlock()
	slices.Sort(a.sent)
	if strings.Join(got, " ") != taken || strings.Join(a.sent, " ") != sent {
		t.Errorf("took %q from %q, want %q from %q", got, a.sent, taken, sent)
	}
	a.sent = nil
}

func atom(entries ...string) string {
	return `<feed xmlns="http://www.w3.org/2005/Atom"><entry>` + strings.Join(entries, "</entry><entry>") + "</entry></feed>"
}

func TestOnlyWhatIsNewIsFetched(t *testing.T) {
	first, second := `<id>1</id><link href="page.html"/><link rel="related" type="application/cap+xml" href="1"/>`, `<id>2</id><link href="/2"/>`
	a, f := newAgency(t, map[string]string{"/feed": atom(first), "/1": alertXML("one")})
	a.expect(t, f, "one", "/1 /feed")
	a.expect(t, f, "", "")
	a.set("/feed", atom(second, first))
	a.expect(t, f, "", "/feed")
	if f.refused == nil {
		t.Error("an entry that failed went unreported")
	}
	a.set("/2", alertXML("two"))
	a.expect(t, f, "two", "/2 /feed")
	if f.refused != nil {
		t.Error(f.refused)
	}
	a.set("/feed", atom(second, first+"<updated>2030-01-31T12:05:00Z</updated>"))
	a.expect(t, f, "one", "/1 /feed")
}

func TestLinksThatHangHoldUpNoOtherAlert(t *testing.T) {
	var links []string
	for i := range fetchers {
		links = append(links, fmt.Sprintf(`<link href="/slow%d"/>`, i))
	}
	release := make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		page := alertXML(r.URL.Path[1:])
		if r.URL.Path == "/feed" {
			page = atom(append(links, `<link href="/prompt"/>`)...)
		} else if r.URL.Path != "/prompt" {
			select {
			case <-release:
			case <-r.Context().Done():
			}
		}
		_, _ = w.Write([]byte(page))
	}))
	defer server.Close()
	u, _ := url.Parse(server.URL + "/feed")
	var taken []string
	testenv.Check(t, New(Config{URL: u}).poll(t.Context(), func(alerts []capxml.Alert) error {
		if taken == nil {
			close(release)
		}
		for _, alert := range alerts {
			taken = append(taken, alert.Identifier)
		}
		return nil
	}))
	if len(taken) != fetchers+1 || taken[0] != "prompt" {
		t.Errorf("took %q", taken)
	}
}

func TestFetchesEndWhenTakingAnAlertPanics(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // It fails if a goroutine is left blocked.
		f := New(Config{URL: &url.URL{Scheme: "http", Host: "agency.example"}})
		f.client.Transport = hangingTransport{}
		caught := task.Recover(func() {
			f.fetchAll(t.Context(), f.config.URL, []entry{{link: "/slow"}}, func([]capxml.Alert) { panic("a fault") })
		})
		if caught == nil {
			t.Error("the panic was swallowed")
		}
	})
}

// hangingTransport answers no request.
type hangingTransport struct{}

func (hangingTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	<-r.Context().Done()
	return nil, r.Context().Err()
}

func TestShapesOfFeed(t *testing.T) {
	for index, sent := range map[string]string{
		"<rss><channel><item><link>\n/a\n</link></item></channel></rss>":                                                "/a /feed",
		`<rss><channel><item><link>/page</link><enclosure url="/a" type="application/cap+xml"/></item></channel></rss>`: "/a /feed",
		`<rdf:RDF xmlns:rdf="r"><item><link>/a</link></item></rdf:RDF>`:                                                 "/a /feed",
		atom(`<link href="/page"/><content type="text/xml">` + alertXML("a") + "</content>"):                            "/feed",
		atom(`<content src="/a"/>`): "/a /feed",
		alertXML("a"):               "/feed",
		atom("<title>Wind & rain&nbsp;at 5\xb0\x0b</title>" + `<link href="/a?b=1&c=2"/>`): "/a /feed",
		"->/a": "/a",
	} {
		a, f := newAgency(t, map[string]string{"/feed": index, "/a": alertXML("a")})
		a.expect(t, f, "a", sent)
	}
}

func TestLinksStayOnListedHosts(t *testing.T) {
	other, _ := newAgency(t, map[string]string{"/a": alertXML("a")})
	a, f := newAgency(t, map[string]string{"/feed": atom(`<link href="`+other.URL+`/a"/>`, `<link href="/moved"/>`), "/moved": "->" + other.URL + "/a"})
	a.expect(t, f, "", "/feed")
	if !errors.Is(f.refused, errOtherHost) || len(other.sent) > 0 {
		t.Errorf("%v; the other host sent %q", f.refused, other.sent)
	}
	a.expect(t, New(Config{URL: f.config.URL, Hosts: []string{other.Listener.Addr().String()}}), "a a", "/feed")
}

func TestWhatIsNoFeedFails(t *testing.T) {
	for index, want := range map[string]string{
		"<html/>": "not Atom", "<feed>": "not XML", strings.Repeat(" ", capxml.MaxInput+1): "more than", atom(make([]string, maxEntries+1)...): "entries", "->/feed": "redirects",
	} {
		_, f := newAgency(t, map[string]string{"/feed": index})
		if err := f.poll(t.Context(), nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestLinksThatAreLeftOutBesideAnAlertAreReported(t *testing.T) {
	a, f := newAgency(t, map[string]string{"/feed": atom(append(make([]string, maxEntries), alertXML("a"))...)})
	a.expect(t, f, "a", "/feed")
	if f.refused == nil {
		t.Error("too many entries went unreported")
	}
	a.set("/feed", alertXML("b"))
	a.expect(t, f, "b", "/feed")
	if f.refused != nil {
		t.Error(f.refused)
	}
}

func TestACancelIsTakenWhenThereIsNoRoomForTheRest(t *testing.T) {
	_, f := newAgency(t, map[string]string{"/feed": atom(alertXML("a"), strings.Replace(alertXML("b"), ">Alert<", ">Cancel<", 1))})
	full := errors.New("full")
	var taken []capxml.Alert
	err := f.poll(t.Context(), func(alerts []capxml.Alert) error {
		if slices.ContainsFunc(alerts, func(a capxml.Alert) bool { return a.Type == capxml.TypeAlert }) {
			return full
		}
		taken = alerts
		return nil
	})
	if !errors.Is(err, full) || len(taken) != 1 {
		t.Errorf("took %d, with %v", len(taken), err)
	}
}

func TestADateValidatesOnlyOnceItsSecondIsOver(t *testing.T) {
	const modified = "Thu, 31 Jan 2030 12:00:00 GMT"
	for date, want := range map[string]string{modified: "", "Thu, 31 Jan 2030 12:00:01 GMT": modified, "": modified} {
		if got := validatorsOf(http.Header{"Last-Modified": {modified}, "Date": {date}}).modified; got != want {
			t.Errorf("at %q: %q", date, got)
		}
	}
}

func TestBackOff(t *testing.T) {
	for failures, want := range map[int]time.Duration{0: time.Minute, 1: 2 * time.Minute, 2: 4 * time.Minute, 1000: maxBackOff} {
		if got := pause(time.Minute, failures, nil); got != want {
			t.Errorf("after %d failures: %v", failures, got)
		}
	}
	_, f := newAgency(t, nil)
	if got := pause(time.Minute, 1, f.poll(t.Context(), nil)); got != 10*time.Minute {
		t.Errorf("Retry-After gave %v", got)
	}
}

func FuzzReadIndex(f *testing.F) {
	f.Add([]byte(atom(`<link href="a" rel="x"/><content src="b"/>`)))
	f.Fuzz(func(t *testing.T, body []byte) {
		if entries, _, _ := readIndex(body); slices.ContainsFunc(entries, func(e entry) bool { return e.link == "" }) {
			t.Errorf("entries %q", entries)
		}
	})
}
