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

// Event is something that the PONA counts.
type Event int

// These are the events. Only Trouble comes with a detail, which is the text of an alarm.
const (
	Accepted Event = iota
	Limited
	Rejected
	Restored
	Ended
	Malformed
	Unauthenticated // a request to the endpoint without the token
	Trouble
)

// Options connect a service to its PONA.
type Options struct {
	StateDir string
	Log      *slog.Logger
	// Window returns the length of the callback window.
	Window func() time.Duration
	// CalledUntil returns when a device's callback window closes, or the zero time if it has none.
	CalledUntil func(chain.MAC) time.Time
	// Note counts an event.
	Note func(e Event, detail string)
	// Publish, if set, is called with the sessions that have changed, in order. A nil session has ended. It runs under the
	// service's lock, so it must not block. Calls read only what has been published, so they never wait for the service.
	Publish func(changes map[chain.MAC]*Session)
	// EndByDiameter ends a session whose access point uses Diameter.
	EndByDiameter func(context.Context, Session) error
}

// Service is the decision endpoint, and the table of the sessions that it has admitted.
type Service struct {
	config  *Config
	options Options
	token   string

	mu       sync.Mutex
	sessions sessions
}

var sessionsFile = statefile.Format[[]Session]{Name: "admission sessions", Version: 1, MaxSize: 256 << 20}

// Open reads the token and the saved sessions. A file that cannot be read raises an alarm, but keeps no caller out. Without
// the token the endpoint refuses FreeRADIUS, which then applies its default profile. Lost sessions end by their timeouts.
func Open(c *Config, o Options) *Service {
	token, err := Token(o.StateDir)
	if err != nil {
		o.Note(Trouble, "FreeRADIUS cannot ask about emergency network access: "+err.Error()+"; fix the token file, and restart the PONA")
	}
	s := &Service{config: c, options: o, token: token, sessions: sessions{all: map[chain.MAC]Session{}}}
	saved, err := sessionsFile.Read(s.path())
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		o.Note(Trouble, "the saved emergency access sessions cannot be read: "+err.Error()+"; check the state directory")
	}
	for _, session := range saved {
		s.sessions.put(session)
	}
	s.locked(func(t *sessions) { t.changed = false }) // This also publishes the saved sessions.
	return s
}

func (s *Service) path() string { return filepath.Join(s.options.StateDir, "admission.json") }

// locked runs f under the lock, and then publishes the sessions that f has changed.
func (s *Service) locked(f func(*sessions)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f(&s.sessions)
	s.publish()
}

// publish passes the changed sessions to [Options.Publish]. If that panics, they are passed again with the next change.
// The caller holds the lock.
func (s *Service) publish() {
	if len(s.sessions.unpublished) > 0 && s.options.Publish != nil {
		changes := map[chain.MAC]*Session{}
		for station := range s.sessions.unpublished {
			changes[station] = nil
			if session, found := s.sessions.all[station]; found && session.Normal == nil {
				changes[station] = &session
			}
		}
		s.options.Publish(changes)
	}
	s.sessions.unpublished = nil
}

// Session returns a device's emergency session.
func (s *Service) Session(station chain.MAC) (session Session, found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	session, found = s.sessions.all[station]
	return session, found && session.Normal == nil
}

// ViaDiameter records that a session's access point uses Diameter, so that the session is ended by Diameter too.
func (s *Service) ViaDiameter(station chain.MAC, id, realm string) {
	s.locked(func(t *sessions) {
		if session, found := t.all[station]; found && session.ID == id {
			session.DiameterRealm = realm
			t.put(session)
		}
	})
}

// LeftDiameter removes a Diameter session that its access point has ended.
func (s *Service) LeftDiameter(host, id string) {
	s.locked(func(t *sessions) {
		for _, session := range t.all {
			if session.DiameterRealm != "" && session.NASName == host && session.ID == id {
				t.remove(session.Station)
			}
		}
	})
}

// decide applies the policy to an authentication, and updates the device's session.
func (s *Service) decide(now time.Time, r report) (d Decision) {
	policy := Policy{s.config.PublicIdentity, s.config.Unsubscribed}
	until := now.Add(s.options.Window())
	room := true
	s.locked(func(t *sessions) {
		if earlier, found := t.onLink(r.link); found {
			r.Earlier = &earlier.Status
		}
		d = policy.Decide(r.Attempt)
		switch {
		case !r.link.Station.Unicast() || d.Verdict == Reject || r.Proof == NoProof:
		case d.Verdict == Restore:
			t.restore(now, r.link, r.own)
		case d.Verdict == Unchanged: // The device is on a new link, so any earlier emergency session is over.
			t.remove(r.link.Station)
		default:
			room = t.start(Session{Link: r.link, Status: d.Status, Proof: r.Proof, Who: d.Who, Outer: r.Outer, Place: r.location, Entered: now, Until: until})
		}
	})
	if !room {
		s.options.Note(Trouble, "there are too many emergency access sessions to track: all devices are still admitted; check the log for a device that floods requests")
	}
	if event, counted := map[Verdict]Event{Accept: Accepted, Limit: Limited, Reject: Rejected, Restore: Restored}[d.Verdict]; counted {
		s.options.Note(event, "")
		s.options.Log.Debug("emergency network access", "station", r.link.Station, "verdict", d.Verdict, "status", d.Status, "why", d.Why)
	}
	if d.Malformed {
		s.options.Note(Malformed, "")
	}
	return d
}

// account updates a session from an accounting record of its access point.
func (s *Service) account(r report) {
	s.locked(func(t *sessions) {
		session, found := t.onLink(r.link)
		switch {
		case !found:
			return
		case r.stopped:
			t.remove(session.Station)
			return
		case !r.location.IsZero():
			session.Place = r.location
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

// Run ends each session when its time is up, and saves the sessions to disk, until ctx ends.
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

// Sweep asks the access points to end the sessions whose time is up. It first extends those whose callback window is still open.
func (s *Service) Sweep(ctx context.Context, now time.Time) {
	const atOnce = 64
	var stations []chain.MAC
	s.locked(func(t *sessions) { stations = slices.Collect(maps.Keys(t.all)) })
	windows := map[chain.MAC]time.Time{}
	for _, station := range stations { // CalledUntil takes a lock that calls use, so it runs without the service's.
		if until := s.options.CalledUntil(station); !until.IsZero() {
			windows[station] = until
		}
	}
	var due []Session
	s.locked(func(t *sessions) {
		for station, until := range windows {
			t.extend(station, until)
		}
		due = t.due(now, atOnce)
	})
	var ending task.Group
	for _, session := range due {
		ending.Go(ctx, func() {
			if err := s.endSession(ctx, session); err != nil {
				s.options.Note(Trouble, "an emergency access session could not be ended: "+err.Error()+"; check the access point and its [admission.nas.NAME] table")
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
	ending.Wait()
}

// save writes the sessions if they have changed. After a failure or a panic, the next call tries again.
func (s *Service) save() {
	var all []Session
	unsaved := false
	s.locked(func(t *sessions) {
		unsaved, t.changed = t.changed, false
		if unsaved {
			all = slices.Collect(maps.Values(t.all))
		}
	})
	if !unsaved {
		return
	}
	defer s.locked(func(t *sessions) { t.changed = t.changed || unsaved })
	if err := sessionsFile.Write(s.path(), all); err != nil {
		s.options.Note(Trouble, "emergency access sessions will not survive a restart: "+err.Error()+"; check the state directory's free space and permissions")
		return
	}
	unsaved = false
}
