// Package access is the PONA's optional part in emergency network access.
//
// It runs the endpoint at which FreeRADIUS asks whether to let a caller onto the network (package admission), and the
// Diameter links (package diameter). Over those links it serves EAP, and asks a policy server for each call's priority.
//
// Calls do not depend on it. They read what it publishes to the locator, and it learns of them as an observer.
package access

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/aaa/admission"
	"github.com/emsvc/emsvc/internal/aaa/diameter"
	"github.com/emsvc/emsvc/internal/daemon/httpserver"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/pona/callevent"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/pona/locator"
	"github.com/emsvc/emsvc/sip"
)

// At shutdown the Diameter links stay up for releaseTimeout at most, so that the calls which have just ended can release their priority.
const releaseTimeout, releasePoll = time.Second, 10 * time.Millisecond

// Settings is the feature's part of the configuration. A reload changes only the last three fields.
type Settings struct {
	StateDir  string
	Admission admission.Config
	Diameter  diameter.Config

	CallbackWindow time.Duration
	// Each of these is nil if its files cannot be read.
	AdmissionCertificate *tls.Certificate
	DiameterTLS          *tls.Config
}

// Deps is everything that the feature depends on.
type Deps struct {
	Settings func() *Settings
	// Publish tells calls what is known of a station.
	Publish func(station chain.MAC, known *locator.Admission)
	// WindowEnd returns when a station's callback window closes. Its access lasts at least that long.
	WindowEnd func(station chain.MAC) time.Time
	Listen    httpserver.ListenFunc
	Dial      func(ctx context.Context, network, address string) (net.Conn, error)
	Health    *health.Registry
	Log       *slog.Logger
}

// Service is the feature in one PONA. It is a [callevent.Observer].
type Service struct {
	callevent.Ignore
	deps Deps
	// Each of these is nil unless it is configured.
	admission *admission.Service
	diameter  *diameter.Node
	// prioritised counts the Rx sessions that have yet to be released.
	prioritised atomic.Int64
}

// Open reads the stored sessions, and publishes them. It opens no socket.
func Open(deps Deps) *Service {
	s, settings := &Service{deps: deps}, deps.Settings()
	if settings.Admission.Enabled() {
		s.admission = admission.Open(&settings.Admission, admission.Options{
			StateDir:      settings.StateDir,
			Log:           deps.Log,
			Note:          counting(deps.Health, admissionCounters),
			Window:        func() time.Duration { return deps.Settings().CallbackWindow },
			CalledUntil:   deps.WindowEnd,
			Publish:       s.publish,
			EndByDiameter: func(ctx context.Context, session admission.Session) error { return s.diameter.End(ctx, session) },
		})
	}
	if settings.Diameter.Peers != nil {
		s.diameter = s.newDiameterNode(settings)
	}
	return s
}

func (s *Service) newDiameterNode(settings *Settings) *diameter.Node {
	n := &diameter.Node{
		Config: settings.Diameter,
		TLS:    func() *tls.Config { return s.deps.Settings().DiameterTLS },
		Dial:   s.deps.Dial,
		Note:   counting(s.deps.Health, diameterCounters),
	}
	if settings.Admission.RADIUS.Server.IsValid() {
		n.Applications = append(n.Applications, diameter.EAP)
	}
	if n.PCRFRealm != "" {
		n.Applications = append(n.Applications, diameter.Rx)
	}
	gateway := diameter.Gateway{Node: n, RADIUS: settings.Admission.RADIUS, Sessions: s.admission}
	n.Serve = func(ctx context.Context, m diameter.Message) diameter.Message {
		if m.Header.ApplicationID == diameter.EAP {
			return gateway.ServeEAP(ctx, m)
		}
		return n.ServeRx(m)
	}
	return n
}

func (s *Service) publish(changes map[chain.MAC]*admission.Session) {
	for station, session := range changes {
		s.deps.Publish(station, forCalls(session))
	}
}

// forCalls returns what a call needs to know of a session. It returns nil for nil.
func forCalls(session *admission.Session) *locator.Admission {
	if session == nil {
		return nil
	}
	known := &locator.Admission{
		ForPSAP: sip.Admission{Status: int(session.Status), Proof: string(session.Proof), Identity: session.Who},
		Place:   session.Place,
		Address: session.Address,
	}
	if session.Proof != admission.ByDevice { // A device's certificate names no subscriber.
		known.Subscriber = session.Who
	}
	return known
}

// Tasks returns the tasks of the parts that are configured.
func (s *Service) Tasks() (tasks []task.Task) {
	if s.admission != nil {
		tasks = append(tasks,
			task.Task{Name: "admission sessions", Run: task.Loop(s.admission.Run)},
			task.Task{Name: "admission endpoint", CallsReady: true, Run: s.serveEndpoint},
		)
	}
	if s.diameter != nil {
		tasks = append(tasks, task.Task{Name: "Diameter", Run: task.Loop(s.runDiameter)})
	}
	return tasks
}

// serveEndpoint answers FreeRADIUS. While the endpoint is down, FreeRADIUS gives callers its default profile.
func (s *Service) serveEndpoint(ctx context.Context) error {
	config := s.deps.Settings().Admission
	server := &httpserver.Server{Address: config.Listen, Listen: s.deps.Listen, Log: s.deps.Log}
	if config.Certificate != "" {
		server.Certificate = func() *tls.Certificate { return s.deps.Settings().AdmissionCertificate }
	}
	if err := server.Run(ctx, s.admission.Handler()); err != nil {
		return fmt.Errorf("FreeRADIUS cannot ask about emergency network access: %w; check admission.listen", err)
	}
	return nil
}

func (s *Service) runDiameter(ctx context.Context) {
	var links task.Group
	defer links.Wait()
	connected, disconnect := context.WithCancel(context.WithoutCancel(ctx))
	defer disconnect()
	links.Go(connected, func() { s.diameter.Run(connected) })
	<-ctx.Done()
	deadline := time.Now().Add(releaseTimeout)
	for s.prioritised.Load() > 0 && time.Now().Before(deadline) {
		time.Sleep(releasePoll)
	}
}

// Started asks the policy server for a call's priority, in the background. A test gets no priority, and a resumed call is not asked for again.
func (s *Service) Started(c callevent.Call) {
	if s.diameter == nil || s.diameter.PCRFRealm == "" || c.Kind == callevent.Test || c.Resumed || c.Refused {
		return
	}
	s.prioritised.Add(1)
	s.deps.Health.Go("the request for a call's priority", func() {
		defer s.prioritised.Add(-1)
		s.diameter.Prioritise(diameter.Call{Service: c.Service, Terminal: c.Terminal, Subscriber: c.Subscriber, Address: c.Address}, c.Done)
	})
}

// Alarms returns the unwise settings, and the Diameter peers that are down.
func (s *Service) Alarms() []string {
	alarms := s.deps.Settings().Admission.Alarms()
	for _, peer := range s.diameter.Down() {
		alarms = append(alarms, "Diameter peer "+peer+" is not connected: check that it is running and accepts this PONA's diameter.host")
	}
	return alarms
}
