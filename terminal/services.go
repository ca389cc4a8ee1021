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
	// Reachable says that the site has a way to a PSAP just now. Call even if it has none.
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

// Services asks the network, until one answers or ctx ends. It calls nobody, and disturbs no call.
func (t *Terminal) Services(ctx context.Context) (Services, error) {
	answer := make(chan Services, 1)
	q := &question{answer: answer}
	t.act(func(time.Time) { t.phone.questions = append(t.phone.questions, q) })
	defer t.act(func(time.Time) {
		t.phone.questions = slices.DeleteFunc(t.phone.questions, func(other *question) bool { return other == q })
	})
	select {
	case services := <-answer:
		return services, nil
	case <-ctx.Done():
		return Services{}, ctx.Err()
	}
}

// question has a line of its own, which is never saved: nobody calls it back.
type question struct {
	line   line
	answer chan<- Services
}

func (p *phone) ask(now time.Time, q *question) {
	l := &q.line
	if l.watch(now, true) {
		p.solicit(now, patientAsk)
		w, ok := p.finder.next(now, l, func(way) bool { return true })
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
	for _, f := range l.conn.Flush(now) {
		p.send(l.way, f)
	}
}

func (q *question) receive(now time.Time, f chain.Frame) {
	if conn := q.line.conn; conn == nil || f.Kind != chain.Down || f.Connection != conn.Keys().ID() {
		return
	}
	received, _ := q.line.conn.Receive(now, f) // what is refused brings nothing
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
