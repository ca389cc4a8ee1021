package flood

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// catchUp is how long after its start a node accepts a later time from its neighbours, to make up for the time that it was off.
const catchUp = time.Minute

// Setting is what a node needs to know of its site, neighbours and ports.
type Setting struct {
	Site          sitekey.Key // the site's signing key; zero if it is not known yet
	Uplink        Peer
	Authenticated map[Peer]bool
	Ports         []Port
	Rate          int       // pieces a second, from 1 to [MaxRate]
	Publisher     Publisher // zero on a relay
}

// Counts are a node's counters.
type Counts struct {
	Sent, Fetched uint64 // pieces
	Excess        uint64 // asks that exceeded a rate limit
	False         uint64 // manifests and alerts that were forged, damaged or replayed
	Malformed     uint64
}

// Node fetches, stores and serves the alerts of one relay or PONA.
type Node struct {
	setting Setting
	site    sitekey.Key
	store   store
	ports   map[int]*port // includes ports that have been removed, to keep their counters
	sources sources
	fetcher fetcher
	server  server

	publication *publication
	signedAs    Publisher

	stale      bool // something has happened since the last review
	reviewed   time.Time
	current    int       // the number of current alerts at the last review
	transition time.Time // when the next of them starts or expires
	noRoom     int       // the number of alerts that did not fit at the last review
	unsaved    bool
	frames     []Frame
	counts     Counts
}

// Output is the result of a tick.
type Output struct {
	Frames []Frame
	// Changed says that [Node.Memory] should be stored.
	Changed bool
	// Next is when to call Tick again if no frame arrives. It is zero if there is no need.
	Next time.Time
}

// NewNode returns a node without alerts. It has no ports until [Node.Set] is called.
func NewNode(now time.Time, random *rand.ChaCha8) *Node {
	n := &Node{ports: map[int]*port{}, fetcher: fetcher{rate: MaxRate, random: rand.New(random), cookies: map[Peer]link.Cookie{}}}
	n.server.started = now
	_, _ = random.Read(n.server.secret[:])
	return n
}

// Set replaces the node's setting.
func (n *Node) Set(s Setting) {
	n.setting, n.fetcher.rate, n.stale = s, s.Rate, true
	if s.Site != n.site && s.Site != (sitekey.Key{}) {
		n.unsaved = n.unsaved || len(n.store.versions) > 0
		n.site, n.store = s.Site, store{}
	}
	for _, setting := range s.Ports {
		p := n.ports[setting.Number]
		if p == nil {
			p = new(port)
			n.ports[setting.Number] = p
		}
		if !p.Place.Equal(setting.Place) {
			p.reached = nil
		}
		if !slices.Equal(p.VLANs, setting.VLANs) {
			p.notices = nil // New notices are announced at once.
		}
		p.Port = setting
	}
}

// acceptsNoticesFrom keeps unauthenticated senders from wasting the node's time. Security does not depend on it, only on the signature.
func (n *Node) acceptsNoticesFrom(p Peer) bool {
	return p == n.setting.Uplink || n.setting.Authenticated[p]
}

// Receive processes a link frame for which [link.CarriesAlerts] is true. Call [Node.Tick] afterwards.
func (n *Node) Receive(now time.Time, from Peer, id chain.ConnectionID, payload []byte) {
	message, err := link.Decode(payload)
	if err != nil {
		n.counts.Malformed++
		return
	}
	switch m := message.(type) {
	case link.Notice:
		if m.Site == n.site && n.acceptsNoticesFrom(from) {
			n.hear(now, from, m)
		}
	case link.Ask:
		if p := n.ports[from.Port]; p != nil {
			n.answer(now, p, from, id, m)
		}
	default:
		if t := n.fetcher.receive(now, from, id, m); t != nil {
			n.arrived(now, t)
		}
	}
}

func (n *Node) hear(now time.Time, from Peer, notice link.Notice) {
	n.stale = n.sources.hear(now, from, notice) || n.stale
	// A neighbour may advance the clock only just after a restart. Otherwise a forged notice could make alerts expire.
	catchingUp := now.Sub(n.server.started) < catchUp
	e := n.store.version(notice.Origin)
	if catchingUp && e != nil && e.restored && e.file == notice.Manifest && notice.Clock > e.clock(now) {
		e.setClock(now, notice.Clock)
		n.stale = true
	}
}

func (n *Node) arrived(now time.Time, t *transfer) {
	n.stale, n.unsaved = true, true
	if !t.manifest {
		n.store.addAlert(t.file, t.content)
		return
	}
	accept := func(m *manifest, clock int64) bool { return m.Site == n.site && n.store.addManifest(now, m, clock) }
	accepted := n.sources.acceptManifest(now, t, accept)
	if !accepted {
		n.counts.False++
	}
}

// Tick acts on received frames and on timers.
func (n *Node) Tick(now time.Time) Output {
	if n.stale || now.Sub(n.reviewed) >= noticeInterval || !n.transition.IsZero() && !now.Before(n.transition) {
		n.review(now)
	}
	out := Output{Frames: append(n.frames, n.fetcher.ask(now)...), Changed: n.unsaved}
	n.frames, n.unsaved = nil, false
	by := func(t time.Time) {
		if out.Next.IsZero() || t.Before(out.Next) {
			out.Next = t
		}
	}
	if !n.transition.IsZero() {
		by(n.transition)
	}
	if n.fetcher.busy() {
		by(now.Add(fetchTick))
	}
	for _, setting := range n.setting.Ports {
		for _, e := range n.store.versions {
			p := n.ports[setting.Number]
			by(p.announce(now, p.notices[e.Origin], &out.Frames))
		}
	}
	return out
}

// review works out again which alerts are current, which to fetch, and which are active on each port.
func (n *Node) review(now time.Time) {
	n.stale, n.reviewed = false, now
	n.sources.expire(now)
	n.publish(now)
	items, noRoom := n.store.review(now)
	n.unsaved = n.unsaved || len(items) < n.current
	n.current, n.noRoom, n.transition = len(items), noRoom, nextTransition(now, items)

	fromUplink := func(s *source) bool { return s.peer == n.setting.Uplink }
	best := append(n.sources.where(fromUplink), n.sources.where(func(s *source) bool { return !fromUplink(s) })...)
	requests := best.manifests(func(s *source) bool { return n.store.lacks(s.Origin, s.Serial) })
	for at, i := range items {
		switch p := n.publication; {
		case i.alert != nil:
		case p != nil && p.content[i.File] != nil:
			n.store.addAlert(i.File, p.content[i.File])
			items[at].alert, n.unsaved = n.store.alerts[i.File], true
		default:
			requests = append(requests, fetchRequest{file: i.File, from: best.holding(i)})
		}
	}
	n.fetcher.setRequests(requests)
	for _, setting := range n.setting.Ports {
		n.unsaved = n.ports[setting.Number].update(n.store.versions, items, n.fetcher.rate) || n.unsaved
	}
}

// Showing returns what is active on a port.
func (n *Node) Showing(number int) Showing {
	if p := n.ports[number]; p != nil {
		return p.shown
	}
	return Showing{}
}

// LeftOut returns the number of alerts that are not carried because they exceed the limits.
func (n *Node) LeftOut() int {
	if n.publication != nil {
		return n.noRoom + n.publication.leftOut
	}
	return n.noRoom
}

// Counts returns the counts so far.
func (n *Node) Counts() Counts {
	c := n.counts
	c.Fetched, c.False = n.fetcher.fetched, c.False+n.fetcher.corrupt
	return c
}
