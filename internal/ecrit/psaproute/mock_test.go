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

// mockServer is a LoST server that records requests, and gives the replies that the test sets.
type mockServer struct {
	*httptest.Server
	mu       sync.Mutex
	reply    func(request string) string
	requests []string
}

func always(reply string) func(string) string { return func(string) string { return reply } }

func newMock(t *testing.T, reply func(string) string, start func(http.Handler) *httptest.Server) *mockServer {
	m := &mockServer{reply: reply}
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

func plainMock(t *testing.T, reply func(string) string) *mockServer {
	return newMock(t, reply, httptest.NewServer)
}

func (m *mockServer) setReply(reply string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.reply = always(reply)
}

func (m *mockServer) received() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.requests)
}

func (m *mockServer) config() string { return fmt.Sprintf("lost = [%q]\nlost_services = []\n", m.URL) }

const (
	inAnHour     = "2027-01-01T01:00:00Z"
	unitBoundary = `<serviceBoundary><Polygon><exterior><LinearRing><posList>0 0 0 1 1 1 1 0 0 0</posList></LinearRing></exterior></Polygon></serviceBoundary>`
)

// mappingReply returns a response as another vendor might write it: indented, with its own prefix, and with a URI that
// is not SIP.
func mappingReply(user, expires, within, after string) string {
	return fmt.Sprintf(`<l:findServiceResponse xmlns:l="urn:ietf:params:xml:ns:lost1"><l:mapping expires=%q source="up.test" sourceId="1">%s
		<l:uri>xmpp:a@psap.test</l:uri><l:uri>
			sip:%s@psap.test
		</l:uri></l:mapping>%s</l:findServiceResponse>`, expires, within, user, after)
}

func errorReply(kind string) string {
	return `<errors xmlns="urn:ietf:params:xml:ns:lost1" source="up.test"><` + kind + ` message="sorry"/></errors>`
}

func (r *Router) prefetchAt(t *testing.T, later time.Duration, locations ...location.Location) {
	r.now = func() time.Time { return today.Add(later) }
	r.Know(slices.Values(locations))
	r.lost.prefetch(t.Context(), r.now)
}

func (r *Router) expect(t *testing.T, service string, loc location.Location, want string) Decision {
	t.Helper()
	d := r.Route(r.now(), service, loc)
	if users(d) != want {
		t.Errorf("%s at %v: got %q because %q, want %q", service, loc, users(d), d.Why, want)
	}
	return d
}
