package pona

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"reflect"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/aaa/admission"
	"github.com/emsvc/emsvc/internal/aaa/diameter"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/daemon/httpserver"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/sip"
)

// entry is the PONA's part in letting callers onto the network. Each part is nil unless it is configured.
type entry struct {
	sessions *admission.Service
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

func (p *PONA) openEntry(c *Config) {
	if c.Admission.Enabled() {
		p.openAdmission(c)
	}
	if c.Diameter.Peers == nil {
		return
	}
	n := &diameter.Node{Config: c.Diameter, TLS: func() *tls.Config { return p.config.Load().Secrets.Diameter }, Dial: p.platform.Dial, Note: noting(&p.health, diameterEvents)}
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

func (p *PONA) openAdmission(c *Config) {
	p.entry.sessions = admission.Open(&c.Admission, admission.Options{
		StateDir: c.StateDir, Log: p.log, Note: noting(&p.health, admissionEvents), CalledUntil: p.callers.until,
		Window:        func() time.Duration { return p.config.Load().Callback.Window },
		EndByDiameter: func(ctx context.Context, s admission.Session) error { return p.entry.diameter.End(ctx, s) },
	})
}

func (p *PONA) entryTasks() (tasks []task.Task) {
	if p.entry.sessions != nil {
		tasks = append(tasks,
			task.Task{Name: "admission sessions", Run: task.Loop(p.entry.sessions.Run)},
			task.Task{Name: "admission endpoint", CallsReady: true, Run: p.serveAdmission},
		)
	}
	if p.entry.diameter != nil {
		tasks = append(tasks, task.Task{Name: "Diameter", Run: task.Loop(p.runDiameter)})
	}
	return tasks
}

// serveAdmission answers FreeRADIUS, which gives callers its default profile while this fails.
func (p *PONA) serveAdmission(ctx context.Context) error {
	c := p.config.Load().Admission
	server := &httpserver.Server{Address: c.Listen, Listen: p.platform.Listen, Log: p.log}
	if c.Certificate != "" {
		server.Certificate = func() *tls.Certificate { return p.config.Load().Secrets.AdmissionCertificate }
	}
	if err := server.Run(ctx, p.entry.sessions.Handler()); err != nil {
		return fmt.Errorf("FreeRADIUS cannot ask about emergency entry: %w", err)
	}
	return nil
}

// runDiameter outlasts ctx by a moment, in which the calls that end with it release their priority.
func (p *PONA) runDiameter(ctx context.Context) {
	var links task.Group
	defer links.Wait()
	connected, disconnect := context.WithCancel(context.WithoutCancel(ctx))
	defer disconnect()
	links.Go(connected, func() { p.entry.diameter.Run(connected) })
	<-ctx.Done()
	for deadline := time.Now().Add(farewell); p.entry.priorities.Load() > 0 && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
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
