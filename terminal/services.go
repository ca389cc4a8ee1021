package terminal

import (
	"context"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// Services is what the network offers where the terminal is. Its text is free of control characters.
type Services struct {
	// Reachable says that the site has a route to a PSAP at present. Call even if it has none.
	Reachable bool      `json:"reachable"`
	Numbers   []string  `json:"numbers"`
	Services  []Service `json:"services"`
	// NAI, EAPMethod and Password are the public credentials for the site's 802.1X networks, if it has any.
	NAI       string `json:"nai,omitempty"`
	EAPMethod string `json:"eap_method,omitempty"`
	Password  string `json:"password,omitempty"`
}

// Service is a label that can be called, such as sos.fire, and the other ways to reach it.
type Service struct {
	Label string   `json:"label"`
	URIs  []string `json:"uris"`
}

// Services asks the network what it offers, and waits until a PONA answers or ctx ends. It places no call, and
// disturbs none. It returns [ErrClosed] if the terminal is closed first.
func (t *Terminal) Services(ctx context.Context) (Services, error) {
	answer := make(chan Services, 1)
	q := &serviceQuery{answer: answer}
	t.act(func(time.Time) { t.phone.queries = append(t.phone.queries, q) })
	defer t.act(func(time.Time) {
		t.phone.queries = slices.DeleteFunc(t.phone.queries, func(other *serviceQuery) bool { return other == q })
	})
	select {
	case services := <-answer:
		return services, nil
	case <-t.done:
		return Services{}, ErrClosed
	case <-ctx.Done():
		return Services{}, ctx.Err()
	}
}

// serviceQuery is one call of [Terminal.Services]. It has a line of its own, which is never saved because no callback
// can follow.
type serviceQuery struct {
	line   line
	answer chan<- Services
}

// advance finds a path for the query and sends it. If the path stays silent, the query starts again on another.
func (q *serviceQuery) advance(now time.Time, finder *pathFinder, out *output) {
	l := &q.line
	if l.watch(now, true) {
		finder.solicit(now, slowSolicit, out)
		w, ok := finder.next(now, l, func(path) bool { return true })
		if !ok {
			return
		}
		keys, err := connection.NewKeys(w.SiteKey)
		if err != nil {
			return
		}
		*l = line{conn: connection.Dial(keys)}
		l.attach(now, w)
		l.conn.Send(connection.Message{Type: connection.AskServices})
	}
	l.flush(now, out)
}

func (q *serviceQuery) receive(now time.Time, f chain.Frame) {
	if conn := q.line.conn; conn == nil || f.Kind != chain.Down || f.Connection != conn.Keys().ID() {
		return
	}
	received, _ := q.line.conn.Receive(now, f) // a rejected frame has no message
	if received.Restarted {
		q.line.attached = time.Time{}
	}
	if m := received.Message; m != nil && m.Directory != nil {
		info := m.Directory.Info
		services := Services{
			Reachable: m.Directory.Reachable, Numbers: info.Numbers, NAI: info.NAI, EAPMethod: info.Credentials.Method, Password: info.Credentials.Password,
		}
		for _, s := range info.Services {
			services.Services = append(services.Services, Service(s))
		}
		nowait.Send(q.answer, services)
	}
}
