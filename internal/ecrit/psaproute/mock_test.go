package psaproute

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/emsvc/emsvc/location"
)

// mock is a LoST server that says what it is told to.
type mock struct {
	*httptest.Server
	mu       sync.Mutex
	reply    func(request string) string
	requests []string
}

func always(reply string) func(string) string { return func(string) string { return reply } }

func newMock(t *testing.T, reply func(string) string, start func(http.Handler) *httptest.Server) *mock {
	m := &mock{reply: reply}
	m.Server = start(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPost || r.Header.Get("Content-Type") != "application/lost+xml" || r.Header.Get("Cache-Control") != "no-cache" {
			t.Errorf("%s with %v", r.Method, r.Header)
		}
		body, _ := io.ReadAll(r.Body)
		m.mu.Lock()
		m.requests = append(m.requests, string(body))
		reply := m.reply
		m.mu.Unlock()
		_, _ = io.WriteString(w, reply(string(body)))
	}))
	t.Cleanup(m.Close)
	return m
}

func plainMock(t *testing.T, reply func(string) string) *mock {
	return newMock(t, reply, httptest.NewServer)
}

func (m *mock) say(reply string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.reply = always(reply)
}

func (m *mock) asked() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.requests)
}

func (m *mock) config() string { return fmt.Sprintf("lost = [%q]\nlost_services = []\n", m.URL) }

const (
	inAnHour     = "2027-01-01T01:00:00Z"
	unitBoundary = `<serviceBoundary><Polygon><exterior><LinearRing><posList>0 0 0 1 1 1 1 0 0 0</posList></LinearRing></exterior></Polygon></serviceBoundary>`
)

// mapped is pretty-printed, has a prefix of its own, and a URI that is not SIP.
func mapped(user, expires, within, after string) string {
	return fmt.Sprintf(`<l:findServiceResponse xmlns:l="urn:ietf:params:xml:ns:lost1"><l:mapping expires=%q source="up.test" sourceId="1">%s
		<l:uri>xmpp:a@psap.test</l:uri><l:uri>
			sip:%s@psap.test
		</l:uri></l:mapping>%s</l:findServiceResponse>`, expires, within, user, after)
}

func failure(kind string) string {
	return `<errors xmlns="urn:ietf:params:xml:ns:lost1" source="up.test"><` + kind + ` message="sorry"/></errors>`
}

func (r *Router) fetchAhead(t *testing.T, later time.Duration, places ...location.Location) {
	r.now = func() time.Time { return today.Add(later) }
	r.Know(slices.Values(places))
	r.lost.pass(t.Context(), r.now)
}

func (r *Router) expect(t *testing.T, service string, place location.Location, want string) Decision {
	t.Helper()
	d := r.Route(r.now(), service, place)
	if users(d) != want {
		t.Errorf("%s at %v: got %q because %q, want %q", service, place, users(d), d.Why, want)
	}
	return d
}
