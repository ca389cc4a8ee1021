package admission

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

// Event is something to be counted.
type Event int

// Only Trouble has a detail, which is for an alarm.
const (
	Accepted Event = iota
	Limited
	Rejected
	Restored
	Ended
	Malformed
	Stranger // a caller of the endpoint without its token
	Trouble
)

// Options are what a service needs of its PONA.
type Options struct {
	StateDir string
	Log      *slog.Logger
	Window   func() time.Duration
	// CalledUntil returns when a device's callback window closes, or zero.
	CalledUntil func(chain.MAC) time.Time
	Note        func(e Event, detail string)
	// Publish, if set, is told of the sessions that have changed, in order. A nil session has ended.
	// Calls read only what has been published, so they never wait for the service.
	Publish func(changes map[chain.MAC]*Session)
	// EndByDiameter ends a session whose access point speaks that.
	EndByDiameter func(context.Context, Session) error
}

// Service is the decision endpoint and the sessions that it has let in.
type Service struct {
	config  *Config
	options Options
	token   string

	mu       sync.Mutex
	sessions sessions
}

var sessionsFile = statefile.Format[[]Session]{Name: "admission sessions", Version: 1, MaxSize: 256 << 20}

// Open reads what the last run left. What it cannot read raises an alarm: without its token
// it refuses FreeRADIUS, which has a default, and sessions that are lost end by their timeouts.
func Open(c *Config, o Options) *Service {
	token, err := Token(o.StateDir)
	if err != nil {
		o.Note(Trouble, "FreeRADIUS cannot ask about emergency entry: "+err.Error())
	}
	s := &Service{config: c, options: o, token: token, sessions: sessions{all: map[chain.MAC]Session{}}}
	saved, err := sessionsFile.Read(s.path())
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		o.Note(Trouble, "earlier emergency entries are forgotten: "+err.Error())
	}
	for _, session := range saved {
		s.sessions.put(session)
	}
	s.locked(func(t *sessions) { t.changed = false }) // That also publishes them.
	return s
}

func (s *Service) path() string { return filepath.Join(s.options.StateDir, "admission.json") }

func (s *Service) locked(f func(*sessions)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f(&s.sessions)
	s.publish()
}

// publish needs the lock.
func (s *Service) publish() {
	stations := s.sessions.unpublished
	s.sessions.unpublished = nil
	if len(stations) == 0 || s.options.Publish == nil {
		return
	}
	changes := map[chain.MAC]*Session{}
	for _, station := range stations {
		changes[station] = nil
		if session, found := s.sessions.all[station]; found && session.Normal == nil {
			changes[station] = &session
		}
	}
	s.options.Publish(changes)
}

// Session returns a device's emergency entry.
func (s *Service) Session(station chain.MAC) (session Session, found bool) {
	s.locked(func(t *sessions) { session, found = t.all[station] })
	return session, found && session.Normal == nil
}

// ViaDiameter notes that the entry of a Diameter session is to be ended by Diameter.
func (s *Service) ViaDiameter(station chain.MAC, id, realm string) {
	s.locked(func(t *sessions) {
		if session, found := t.all[station]; found && session.ID == id {
			session.DiameterRealm = realm
			t.put(session)
		}
	})
}

// LeftDiameter forgets the entry of a Diameter session that its access point has ended.
func (s *Service) LeftDiameter(host, id string) {
	s.locked(func(t *sessions) {
		for _, session := range t.all {
			if session.DiameterRealm != "" && session.NASName == host && session.ID == id {
				t.remove(session.Station)
			}
		}
	})
}

func (s *Service) decide(now time.Time, r report) (d Decision) {
	policy, room, until := Policy{s.config.PublicIdentity, s.config.Unsubscribed}, true, now.Add(s.options.Window())
	s.locked(func(t *sessions) {
		if earlier, found := t.on(r.link); found {
			r.Earlier = &earlier.Status
		}
		switch d = policy.Decide(r.Attempt); {
		case !r.link.Station.Unicast() || d.Verdict == Reject || r.Proof == NoProof:
		case d.Verdict == Restore:
			t.restore(now, r.link, r.own)
		case d.Verdict == Unchanged: // on a new link, so that an earlier entry is over
			t.remove(r.link.Station)
		default:
			room = t.enter(Session{Link: r.link, Status: d.Status, Proof: r.Proof, Who: d.Who, Outer: r.Outer, Place: r.place, Entered: now, Until: until})
		}
	})
	if !room {
		s.options.Note(Trouble, "there are too many emergency entries to keep track of; all are still let in")
	}
	if event, counted := map[Verdict]Event{Accept: Accepted, Limit: Limited, Reject: Rejected, Restore: Restored}[d.Verdict]; counted {
		s.options.Note(event, "")
		s.options.Log.Debug("emergency entry", "station", r.link.Station, "verdict", d.Verdict, "status", d.Status, "why", d.Why)
	}
	if d.Malformed {
		s.options.Note(Malformed, "")
	}
	return d
}

// account takes what an access point says of a session later.
func (s *Service) account(r report) {
	s.locked(func(t *sessions) {
		session, found := t.on(r.link)
		switch {
		case !found:
			return
		case r.stopped:
			t.remove(session.Station)
			return
		case !r.place.IsZero():
			session.Place = r.place
		}
		if r.address.IsValid() {
			session.Address = r.address
		}
		if session.ID == "" {
			session.ID = r.link.ID
		}
		t.put(session)
	})
}

// Run ends each entry when its time is up, and keeps the sessions on disk.
func (s *Service) Run(ctx context.Context) {
	defer s.save()
	for tick := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
			s.Sweep(ctx, time.Now())
			s.save()
		}
	}
}

// Sweep tells access points what is due by now.
func (s *Service) Sweep(ctx context.Context, now time.Time) {
	const atOnce = 64
	var due []Session
	s.locked(func(t *sessions) {
		for station := range t.all {
			t.hold(station, s.options.CalledUntil(station))
		}
		due = t.due(now, atOnce)
	})
	var telling task.Group
	for _, session := range due {
		telling.Go(ctx, func() {
			if err := s.tell(ctx, session); err != nil {
				s.options.Note(Trouble, "an emergency entry could not be ended: "+err.Error())
				return
			}
			s.locked(func(t *sessions) {
				if t.stillDue(session) {
					t.remove(session.Station)
				}
			})
			s.options.Note(Ended, "")
		})
	}
	telling.Wait()
}

func (s *Service) save() {
	var all []Session
	changed := false
	s.locked(func(t *sessions) {
		if changed, t.changed = t.changed, false; changed {
			all = slices.Collect(maps.Values(t.all))
		}
	})
	if !changed {
		return
	}
	if err := sessionsFile.Write(s.path(), all); err != nil {
		s.locked(func(t *sessions) { t.changed = true })
		s.options.Note(Trouble, "emergency entries will not survive a restart: "+err.Error())
	}
}
