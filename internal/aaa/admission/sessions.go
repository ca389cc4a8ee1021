package admission

import (
	"net/netip"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

const (
	maxSessions = 20_000
	// An access point that does not answer is asked so many times, each time after twice the wait.
	maxTries, firstRetry = 7, 4 * time.Second
)

// Link is a device's attachment, as its access point names it.
type Link struct {
	Station chain.MAC  `json:"station"`
	NAS     netip.Addr `json:"nas"`
	NASName string     `json:"nas_name,omitempty"`
	ID      string     `json:"id,omitempty"` // Acct-Session-Id, or Diameter's Session-Id
}

// same takes a missing id for any, since some access points give theirs only in accounting.
func (l Link) same(other Link) bool {
	return l.Station == other.Station && l.NAS == other.NAS && l.NASName == other.NASName && (l.ID == other.ID || l.ID == "" || other.ID == "")
}

// Profile is a subscriber's own service. Zero is not set.
type Profile struct {
	User       string `json:"user,omitempty"`
	VLAN       string `json:"vlan,omitempty"`
	FilterID   string `json:"filter_id,omitempty"`
	Timeout    uint32 `json:"timeout,omitempty"`
	Up         uint32 `json:"up,omitempty"`
	Down       uint32 `json:"down,omitempty"`
	QoSProfile uint32 `json:"qos_profile,omitempty"`
}

// Session is one emergency entry.
type Session struct {
	Link
	Status  Status            `json:"status"`
	Proof   Proof             `json:"proof"`
	Who     string            `json:"who,omitempty"`
	Outer   string            `json:"outer"`
	Address netip.Addr        `json:"address,omitzero"`
	Place   location.Location `json:"place,omitzero"`
	// DiameterRealm is set if the access point speaks Diameter. NASName is then its Origin-Host.
	DiameterRealm string    `json:"diameter_realm,omitempty"`
	Entered       time.Time `json:"entered"`
	// Until is when the entry is to be ended, or its access point asked again.
	Until time.Time `json:"until"`
	// Normal is set once the subscriber has gone back to normal service, until the access point has been told.
	Normal *Profile `json:"normal,omitempty"`
	Tries  int      `json:"tries,omitempty"`
}

// sessions has no sockets and no clock.
type sessions struct {
	all     map[chain.MAC]Session
	changed bool
	// unpublished are the stations whose change [Options.Publish] has yet to be told of.
	unpublished []chain.MAC
}

func (t *sessions) put(s Session) {
	t.all[s.Station] = s
	t.note(s.Station)
}

// note records that a station's session has changed.
func (t *sessions) note(station chain.MAC) {
	t.changed, t.unpublished = true, append(t.unpublished, station)
}

func (t *sessions) remove(station chain.MAC) {
	delete(t.all, station)
	t.note(station)
}

// on returns the session that a link carries.
func (t *sessions) on(link Link) (Session, bool) {
	s, found := t.all[link.Station]
	return s, found && s.same(link) && s.Normal == nil
}

// enter reports whether there was room. A device that enters again, here or elsewhere, loses none of its time.
func (t *sessions) enter(s Session) bool {
	old, found := t.all[s.Station]
	if !found && len(t.all) >= maxSessions {
		return false
	}
	if old.Until.After(s.Until) {
		s.Until = old.Until
	}
	if _, again := t.on(s.Link); again {
		if s.Entered, s.Address = old.Entered, old.Address; s.Place.IsZero() {
			s.Place = old.Place
		}
	}
	t.put(s)
	return true
}

func (t *sessions) restore(now time.Time, link Link, own Profile) {
	if s, found := t.on(link); found {
		s.Normal, s.Until, s.Tries = &own, now, 0
		t.put(s)
	}
}

// hold keeps a device's entry until its callback window closes.
func (t *sessions) hold(station chain.MAC, until time.Time) {
	if s, found := t.all[station]; found && s.Normal == nil && until.After(s.Until) {
		s.Until, s.Tries = until, 0
		t.put(s)
	}
}

// due returns at most limit sessions whose access points are to be told something now.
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

// stillDue reports whether nothing has happened to a session since due returned it.
func (t *sessions) stillDue(s Session) bool {
	current := t.all[s.Station]
	return current.Tries == s.Tries && current.Until.Equal(s.Until)
}
