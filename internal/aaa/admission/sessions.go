package admission

import (
	"net/netip"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

const (
	maxSessions = 20_000
	// A request to an access point that does not answer is tried maxTries times. The wait starts at firstRetry, and doubles each time.
	maxTries, firstRetry = 7, 4 * time.Second
)

// Link is a device's attachment to an access point, as the access point identifies it.
type Link struct {
	Station chain.MAC  `json:"station"`
	NAS     netip.Addr `json:"nas"`
	NASName string     `json:"nas_name,omitempty"`
	ID      string     `json:"id,omitempty"` // Acct-Session-Id, or Diameter's Session-Id
}

// same reports whether two links are the same. A missing ID matches any, because some access points send theirs only in accounting.
func (l Link) same(other Link) bool {
	return l.Station == other.Station && l.NAS == other.NAS && l.NASName == other.NASName && (l.ID == other.ID || l.ID == "" || other.ID == "")
}

// Profile is a subscriber's normal service. A zero field is not set.
type Profile struct {
	User       string `json:"user,omitempty"`
	VLAN       string `json:"vlan,omitempty"`
	FilterID   string `json:"filter_id,omitempty"`
	Timeout    uint32 `json:"timeout,omitempty"`
	Up         uint32 `json:"up,omitempty"`
	Down       uint32 `json:"down,omitempty"`
	QoSProfile uint32 `json:"qos_profile,omitempty"`
}

// Session is one device's emergency network access.
type Session struct {
	Link
	Status  Status            `json:"status"`
	Proof   Proof             `json:"proof"`
	Who     string            `json:"who,omitempty"`
	Outer   string            `json:"outer"`
	Address netip.Addr        `json:"address,omitzero"`
	Place   location.Location `json:"place,omitzero"`
	// DiameterRealm is set if the access point uses Diameter. NASName is then its Origin-Host.
	DiameterRealm string    `json:"diameter_realm,omitempty"`
	Entered       time.Time `json:"entered"`
	// Until is when the session is to be ended, or when the request to end it is retried.
	Until time.Time `json:"until"`
	// Normal is set once the subscriber has returned to normal service. The session
	// then remains only until the access point has been updated.
	Normal *Profile `json:"normal,omitempty"`
	Tries  int      `json:"tries,omitempty"`
}

// sessions is the table of sessions. It does no I/O, and is given the time.
type sessions struct {
	all     map[chain.MAC]Session
	changed bool
	// unpublished has the stations whose changes have not been passed to [Options.Publish] yet.
	unpublished map[chain.MAC]bool
}

func (t *sessions) put(s Session) {
	t.all[s.Station] = s
	t.markChanged(s.Station)
}

// note records that a station's session has changed.
func (t *sessions) markChanged(station chain.MAC) {
	if t.unpublished == nil {
		t.unpublished = map[chain.MAC]bool{}
	}
	t.changed = true
	t.unpublished[station] = true
}

func (t *sessions) remove(station chain.MAC) {
	delete(t.all, station)
	t.markChanged(station)
}

// onLink returns the emergency session of a link.
func (t *sessions) onLink(link Link) (Session, bool) {
	s, found := t.all[link.Station]
	return s, found && s.same(link) && s.Normal == nil
}

// start adds a session, and reports whether there was room. A device that is admitted
// again, at any access point, loses none of its remaining time.
func (t *sessions) start(s Session) bool {
	old, found := t.all[s.Station]
	if !found && len(t.all) >= maxSessions {
		return false
	}
	if old.Until.After(s.Until) {
		s.Until = old.Until
	}
	if _, again := t.onLink(s.Link); again {
		s.Entered, s.Address = old.Entered, old.Address
		if s.Place.IsZero() {
			s.Place = old.Place
		}
	}
	t.put(s)
	return true
}

// restore marks a link's session as returned to normal service, and due at once.
func (t *sessions) restore(now time.Time, link Link, own Profile) {
	if s, found := t.onLink(link); found {
		s.Normal, s.Until, s.Tries = &own, now, 0
		t.put(s)
	}
}

// extend keeps a device's session until the given time, when its callback window closes.
func (t *sessions) extend(station chain.MAC, until time.Time) {
	if s, found := t.all[station]; found && s.Normal == nil && until.After(s.Until) {
		s.Until, s.Tries = until, 0
		t.put(s)
	}
}

// due returns at most limit sessions whose access points must be sent a request now, and
// schedules their retries. It removes the sessions that have used up their tries.
func (t *sessions) due(now time.Time, limit int) (due []Session) {
	for _, s := range t.all {
		switch {
		case now.Before(s.Until):
		case s.Tries >= maxTries:
			t.remove(s.Station)
		case len(due) < limit:
			s.Until, s.Tries = now.Add(firstRetry<<s.Tries), s.Tries+1
			t.put(s)
			due = append(due, s)
		}
	}
	return due
}

// stillDue reports whether a session is unchanged since due returned it.
func (t *sessions) stillDue(s Session) bool {
	current := t.all[s.Station]
	return current.Tries == s.Tries && current.Until.Equal(s.Until)
}
