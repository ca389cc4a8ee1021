package pona

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/netutil"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/admission"
	"github.com/emsvc/emsvc/internal/config"
	"github.com/emsvc/emsvc/internal/diameter"
	"github.com/emsvc/emsvc/sip"
)

// entry is the PONA's part in letting callers onto the network. Each part is nil unless it is configured.
type entry struct {
	sessions *admission.Service
	endpoint net.Listener
	diameter *diameter.Node
	// priorities are the Rx sessions that have yet to be released.
	priorities atomic.Int64
}

var (
	admissionEvents = map[admission.Event]counter{
		admission.Accepted: entryAccepted, admission.Limited: entryLimited, admission.Rejected: entryRejected, admission.Restored: entryRestored,
		admission.Ended: entryEnded, admission.Malformed: entryMalformed, admission.Stranger: entryStranger, admission.Trouble: entryFailed,
	}
	diameterEvents = map[diameter.Event]counter{
		diameter.Translated: diameterTranslated, diameter.Prioritised: callPrioritised, diameter.Malformed: diameterMalformed, diameter.Trouble: diameterFailed,
	}
)

func noting[E comparable](h *health, counters map[E]counter) func(E, string) {
	return func(event E, detail string) {
		if detail == "" {
			h.count(counters[event])
		} else {
			h.raise(counters[event], detail)
		}
	}
}

func (c *Config) checkEntry() error {
	for _, path := range []*string{&c.Diameter.CA, &c.Diameter.Certificate, &c.Diameter.Key} {
		*path = c.file.Resolve(*path)
	}
	if c.file.Has("admission") {
		c.Admission.PublicIdentity, c.Admission.PublicPassword = c.Advertise.Public()
	}
	if c.Admission.PublicIdentity != "" && c.Advertise.EAPMethod == "" {
		c.Advertise.EAPMethod = "TTLS" // FreeRADIUS 3.2.1 fails about one EAP-pwd exchange in a hundred
	}
	err := errors.Join(c.Admission.Check(c.file), c.Diameter.Check(c.file))
	if c.file.Has("diameter") && c.Diameter.PCRFRealm == "" && !c.Admission.RADIUS.Server.IsValid() {
		return errors.Join(err, c.file.Errorf(config.Key{"diameter"}, "has nothing to do: give it a pcrf_realm, or set admission.radius.server"))
	}
	return err
}

func (c *Config) sameEntry(old *Config) bool {
	return reflect.DeepEqual(c.Admission, old.Admission) && reflect.DeepEqual(c.Diameter, old.Diameter)
}

// openEntry lets a failure raise an alarm: FreeRADIUS then gives callers its default profile.
func (p *PONA) openEntry(c *Config) {
	if c.Admission.Enabled() {
		if err := p.openAdmission(c); err != nil {
			p.health.warn("FreeRADIUS cannot ask about emergency entry: " + err.Error())
		}
	}
	if c.Diameter.Peers == nil {
		return
	}
	n := &diameter.Node{Config: c.Diameter, TLS: func() *tls.Config { return p.config.Load().Secrets.Diameter }, Dial: new(net.Dialer).DialContext, Note: noting(&p.health, diameterEvents)}
	if c.Admission.RADIUS.Server.IsValid() {
		n.Applications = append(n.Applications, diameter.EAP)
	}
	if n.PCRFRealm != "" {
		n.Applications = append(n.Applications, diameter.Rx)
	}
	gateway := diameter.Gateway{Node: n, RADIUS: c.Admission.RADIUS, Sessions: p.entry.sessions}
	n.Serve = func(ctx context.Context, m diameter.Message) diameter.Message {
		if m.Header.ApplicationID == diameter.EAP {
			return gateway.ServeEAP(ctx, m)
		}
		return n.ServeRx(m)
	}
	p.entry.diameter = n
}

func (p *PONA) openAdmission(c *Config) error {
	p.entry.sessions = admission.Open(&c.Admission, admission.Options{
		StateDir: c.StateDir, Log: p.log, Note: noting(&p.health, admissionEvents), CalledUntil: p.callers.until,
		Window:        func() time.Duration { return p.config.Load().Callback.Window },
		EndByDiameter: func(ctx context.Context, s admission.Session) error { return p.entry.diameter.End(ctx, s) },
	})
	listener, err := net.Listen("tcp", c.Admission.Listen.String())
	if err != nil {
		return err
	}
	if p.entry.endpoint = netutil.LimitListener(listener, maxHTTPConnections); c.Admission.Certificate != "" {
		p.entry.endpoint = tls.NewListener(p.entry.endpoint, &tls.Config{
			MinVersion: tls.VersionTLS12, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
				return p.config.Load().Secrets.AdmissionCertificate, nil
			},
		})
	}
	return nil
}

// keepEntry outlasts ctx by a moment, in which the calls that end with it release their priority.
func (p *PONA) keepEntry(ctx context.Context) {
	e := &p.entry
	var tasks sync.WaitGroup
	defer tasks.Wait()
	if e.sessions != nil {
		tasks.Go(func() { e.sessions.Run(ctx) })
	}
	if e.endpoint != nil {
		server := &http.Server{
			Handler: e.sessions.Handler(), ReadTimeout: httpPatience, WriteTimeout: httpPatience, IdleTimeout: httpPatience, MaxHeaderBytes: 16 << 10,
			ErrorLog: slog.NewLogLogger(p.log.Handler(), slog.LevelDebug),
		}
		defer server.Close()
		go func() { _ = server.Serve(e.endpoint) }() // it ends with Close
	}
	connected, disconnect := context.WithCancel(context.WithoutCancel(ctx))
	defer disconnect()
	if e.diameter != nil {
		tasks.Go(func() { e.diameter.Run(connected) })
	}
	<-ctx.Done()
	for deadline, poll := time.Now().Add(farewell), time.Tick(10*time.Millisecond); e.priorities.Load() > 0 && time.Now().Before(deadline); {
		<-poll
	}
}

func (p *PONA) entryAlarms() []string {
	alarms := p.config.Load().Admission.Alarms()
	for _, peer := range p.entry.diameter.Down() {
		alarms = append(alarms, "Diameter peer "+peer+" is not connected")
	}
	return alarms
}

// entryOf returns the emergency entry of a chain's terminal, if a verified node has seen that MAC.
func (p *PONA) entryOf(c chain.Chain, id chain.ConnectionID) (admission.Session, bool) {
	if p.entry.sessions == nil || c.Len() == 0 || c.Verified(id, p.hopKey) < c.Len() {
		return admission.Session{}, false
	}
	return p.entry.sessions.Session(c.Hop(c.Len() - 1).Source)
}

func (p *PONA) admissionOf(c chain.Chain, id chain.ConnectionID) *sip.Admission {
	s, entered := p.entryOf(c, id)
	if !entered {
		return nil
	}
	return &sip.Admission{Status: int(s.Status), Proof: string(s.Proof), Identity: s.Who}
}

// prioritise asks the policy server in the background. A test gets no priority.
func (c *call) prioritise(e sip.Emergency) {
	entry := &c.peer.pona.entry
	if entry.diameter == nil || entry.diameter.PCRFRealm == "" || c.test {
		return
	}
	about := diameter.Call{Service: e.Service, Terminal: e.Terminal}
	if s, entered := c.peer.pona.entryOf(c.peer.conn.Chain(), c.peer.conn.Keys().ID()); entered {
		if about.Address = s.Address; s.Proof != admission.ByDevice {
			about.Subscriber = s.Who
		}
	}
	entry.priorities.Add(1)
	go func() {
		defer entry.priorities.Add(-1)
		entry.diameter.Prioritise(about, c.ctx.Done())
	}()
}
