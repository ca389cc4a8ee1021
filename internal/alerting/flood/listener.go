package flood

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

const (
	maxSites = 4
	// reviewInterval bounds how late an alert expires at a terminal that hears no node.
	reviewInterval = 250 * time.Millisecond
)

// Change says that an alert has become active for a terminal, or has ended.
type Change struct {
	bulletin.Bulletin
	Active bool
}

// Listener receives the alerts of one terminal.
type Listener struct {
	pinned  *sitekey.Key
	sites   []*heardSite // kept apart, so that a rogue site cannot cancel a real site's alerts
	sources sources
	fetcher fetcher

	stale, unsaved bool
	reviewed       time.Time
	changes        []Change
}

type heardSite struct {
	store
	key    sitekey.Key
	active map[key]bulletin.Bulletin
}

// Heard is the result of a tick: the frames to send, and the alerts that have changed.
type Heard struct {
	Frames  []Frame
	Changes []Change
	Unsaved bool // [Listener.Memory] should be stored
}

// NewListener returns a listener. If pinned is not nil, it accepts alerts only from the site with that sealing key.
func NewListener(pinned *sitekey.Key, random *rand.ChaCha8) *Listener {
	return &Listener{pinned: pinned, fetcher: fetcher{rate: MaxRate, random: rand.New(random), cookies: map[Peer]link.Cookie{}}}
}

// Receive processes a link message, and ignores one that is not about alerts. Call [Listener.Tick] afterwards.
func (l *Listener) Receive(now time.Time, from Peer, id chain.ConnectionID, message link.Message) {
	if notice, ok := message.(link.Notice); ok {
		if notice.Serving {
			l.stale = l.sources.hear(now, from, notice) || l.stale
		}
		return
	}
	t := l.fetcher.receive(now, from, id, message)
	if t == nil {
		return
	}
	l.stale = true
	if t.manifest {
		l.unsaved = l.sources.acceptManifest(now, t, func(m *manifest, clock int64) bool { return l.accept(now, m, clock) }) || l.unsaved
		return
	}
	for _, s := range l.sites {
		if slices.ContainsFunc(l.sources, func(source *source) bool { return source.peer == from && source.Site == s.key }) {
			s.addAlert(t.file, t.content)
		}
	}
}

func (l *Listener) site(key sitekey.Key) *heardSite {
	if at := slices.IndexFunc(l.sites, func(s *heardSite) bool { return s.key == key }); at >= 0 {
		return l.sites[at]
	}
	return nil
}

// accept stores a verified manifest, unless its site is not the pinned one or there is no room for another site.
func (l *Listener) accept(now time.Time, m *manifest, clock int64) bool {
	s := l.site(m.Site)
	if s == nil {
		if l.pinned != nil && !m.endorsedBy(*l.pinned) || len(l.sites) == maxSites && !l.forgetSite() {
			return false
		}
		s = &heardSite{key: m.Site}
		l.sites = append(l.sites, s)
	}
	return s.addManifest(now, m, clock)
}

// forgetSite makes room by dropping the first site that no neighbour announces any more.
func (l *Listener) forgetSite() bool {
	at := slices.IndexFunc(l.sites, func(s *heardSite) bool {
		return !slices.ContainsFunc(l.sources, func(from *source) bool { return from.Site == s.key })
	})
	if at >= 0 {
		l.show(l.sites[at], nil)
		l.sites = slices.Delete(l.sites, at, at+1)
	}
	return at >= 0
}

// Tick acts on received messages and on timers. Call it four times a second, and every 10 ms while [Listener.Busy].
func (l *Listener) Tick(now time.Time) Heard {
	if l.stale || now.Sub(l.reviewed) >= reviewInterval {
		l.stale, l.reviewed = false, now
		l.sources.expire(now)
		requests := l.sources.manifests(func(from *source) bool {
			s := l.site(from.Site)
			return s == nil || s.lacks(from.Origin, from.Serial)
		})
		for _, s := range l.sites {
			requests = append(requests, l.review(now, s)...)
		}
		l.fetcher.setRequests(requests)
	}
	heard := Heard{l.fetcher.ask(now), l.changes, l.unsaved}
	l.changes, l.unsaved = nil, false
	return heard
}

// Busy reports whether something is being fetched.
func (l *Listener) Busy() bool { return l.fetcher.busy() }

// review updates which of a site's alerts are active, and returns those to fetch. It follows the nodes' notices,
// because the nodes know the location and the time. If the nodes disagree, the alert is active.
func (l *Listener) review(now time.Time, s *heardSite) (requests []fetchRequest) {
	for _, e := range s.versions {
		for i, from := range l.sources.where(func(from *source) bool { return from.Manifest == e.file }) {
			if i == 0 || from.clock(now) < e.clock(now) {
				e.setClock(now, from.clock(now))
			}
		}
	}
	items, _ := s.review(now)
	active := map[key]bulletin.Bulletin{}
	for _, i := range items {
		nodes := l.sources.where(func(from *source) bool { return from.Site == s.key && from.Origin == i.of.Origin })
		deciding := nodes.holding(i)
		from := deciding.where(func(from *source) bool { return from.Active&i.bit != 0 })
		if !i.pending && !slices.ContainsFunc(nodes, func(from *source) bool { return from.Serial >= i.of.Serial }) {
			from = nodes // They all have older manifests and cannot say whether it is active, but they may have the file.
		}
		shown, was := s.active[i.Key]
		switch {
		case was && (len(from) > 0 || len(deciding) == 0):
			active[i.Key] = shown
		case i.alert == nil:
			requests = append(requests, fetchRequest{file: i.File, from: from})
		case len(from) > 0 && i.alert.ID != "":
			active[i.Key] = i.bulletin()
		}
	}
	l.show(s, active)
	return requests
}

// show sets a site's active alerts. It reports those that have ended first, and then those that have begun.
func (l *Listener) show(s *heardSite, active map[key]bulletin.Bulletin) {
	report := func(these, unless map[key]bulletin.Bulletin, active bool) {
		for _, k := range slices.SortedFunc(maps.Keys(these), func(a, b key) int { return bytes.Compare(a[:], b[:]) }) {
			if _, both := unless[k]; !both {
				l.changes = append(l.changes, Change{these[k], active})
			}
		}
	}
	report(s.active, active, false)
	report(active, s.active, true)
	s.active = active
}
