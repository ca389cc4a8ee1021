package flood

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// catchUp is how long after its start a node lets its neighbours tell it how much time it has missed.
const catchUp = time.Minute

// Setting is a node's place in its site.
type Setting struct {
	Site          sitekey.Key // that signs; zero if it is not known yet
	Uplink        Peer
	Authenticated map[Peer]bool
	Ports         []Port
	Rate          int       // pieces a second, from 1 to [MaxRate]
	Publisher     Publisher // zero on a relay
}

// Counts are what a node has done and refused.
type Counts struct {
	Sent, Fetched uint64 // pieces
	Excess        uint64 // asks over a budget
	False         uint64 // manifests and alerts that were forged, damaged or replayed
	Malformed     uint64
}

// Node is the alerts of one relay or PONA.
type Node struct {
	setting Setting
	site    sitekey.Key
	shelf   shelf
	ports   map[int]*port // also those that have gone, for their counters
	sources sources
	fetcher fetcher
	server  server

	publication *publication
	signedAs    Publisher

	stale    bool // something has happened since the last review
	reviewed time.Time
	current  int       // items then
	turns    time.Time // when the first of them starts or expires
	crowded  int
	unsaved  bool
	frames   []Frame
	counts   Counts
}

// Output is what a node wants done.
type Output struct {
	Frames []Frame
	// Changed says that [Node.Memory] should be stored.
	Changed bool
	// Next is when to tick again if nothing happens. It is zero if there is no need.
	Next time.Time
}

// NewNode makes a node that has no alerts, and no ports until it is [Node.Set].
func NewNode(now time.Time, random *rand.ChaCha8) *Node {
	n := &Node{ports: map[int]*port{}, fetcher: fetcher{rate: MaxRate, random: rand.New(random), cookies: map[Peer]link.Cookie{}}}
	n.server.started = now
	_, _ = random.Read(n.server.secret[:])
	return n
}

// Set tells the node where it stands now.
func (n *Node) Set(s Setting) {
	n.setting, n.fetcher.rate, n.stale = s, s.Rate, true
	if s.Site != n.site && s.Site != (sitekey.Key{}) {
		n.unsaved = n.unsaved || len(n.shelf.editions) > 0
		n.site, n.shelf = s.Site, shelf{}
	}
	for _, is := range s.Ports {
		p := n.ports[is.Number]
		if p == nil {
			p = new(port)
			n.ports[is.Number] = p
		}
		if !p.Place.Equal(is.Place) {
			p.reached = nil
		}
		if !slices.Equal(p.VLANs, is.VLANs) {
			p.notices = nil // which makes them news
		}
		p.Port = is
	}
}

// believes keeps strangers from wasting a node's time. Its safety rests on the signature alone.
func (n *Node) believes(p Peer) bool { return p == n.setting.Uplink || n.setting.Authenticated[p] }

// Receive takes a link frame for which [link.CarriesAlerts] holds. Call [Node.Tick] afterwards.
func (n *Node) Receive(now time.Time, from Peer, id chain.ConnectionID, payload []byte) {
	message, err := link.Decode(payload)
	if err != nil {
		n.counts.Malformed++
		return
	}
	switch m := message.(type) {
	case link.Notice:
		if m.Site == n.site && n.believes(from) {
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
	// Later on a false notice must not be able to make alerts expire.
	if e := n.shelf.edition(notice.Origin); e != nil && e.file == notice.Manifest && now.Sub(n.server.started) < catchUp && e.restored && notice.Clock > e.clock(now) {
		e.setClock(now, notice.Clock)
		n.stale = true
	}
}

func (n *Node) arrived(now time.Time, t *transfer) {
	n.stale, n.unsaved = true, true
	if !t.manifest {
		n.shelf.keep(t.file, t.content)
	} else if !n.sources.settle(now, t, func(m *manifest, clock int64) bool { return m.Site == n.site && n.shelf.shelve(now, m, clock) }) {
		n.counts.False++
	}
}

// Tick acts on what has happened and what is due.
func (n *Node) Tick(now time.Time) Output {
	if n.stale || now.Sub(n.reviewed) >= noticeInterval || !n.turns.IsZero() && !now.Before(n.turns) {
		n.review(now)
	}
	out := Output{Frames: append(n.frames, n.fetcher.ask(now)...), Changed: n.unsaved}
	n.frames, n.unsaved = nil, false
	by := func(t time.Time) {
		if out.Next.IsZero() || t.Before(out.Next) {
			out.Next = t
		}
	}
	if !n.turns.IsZero() {
		by(n.turns)
	}
	if n.fetcher.busy() {
		by(now.Add(fetchTick))
	}
	for _, is := range n.setting.Ports {
		for _, e := range n.shelf.editions {
			p := n.ports[is.Number]
			by(p.announce(now, p.notices[e.Origin], &out.Frames))
		}
	}
	return out
}

func (n *Node) review(now time.Time) {
	n.stale, n.reviewed = false, now
	n.sources.expire(now)
	n.publish(now)
	items, crowded := n.shelf.review(now)
	n.unsaved = n.unsaved || len(items) < n.current
	n.current, n.crowded, n.turns = len(items), crowded, firstTurn(now, items)

	fromUplink := func(s *source) bool { return s.peer == n.setting.Uplink }
	best := append(n.sources.where(fromUplink), n.sources.where(func(s *source) bool { return !fromUplink(s) })...)
	wishes := best.manifests(func(s *source) bool { return n.shelf.lacks(s.Origin, s.Serial) })
	for at, i := range items {
		switch p := n.publication; {
		case i.alert != nil:
		case p != nil && p.content[i.File] != nil:
			n.shelf.keep(i.File, p.content[i.File])
			items[at].alert, n.unsaved = n.shelf.alerts[i.File], true
		default:
			wishes = append(wishes, wish{file: i.File, from: best.holding(i)})
		}
	}
	n.fetcher.want(wishes)
	for _, is := range n.setting.Ports {
		n.unsaved = n.ports[is.Number].decide(n.shelf.editions, items, n.fetcher.rate) || n.unsaved
	}
}

// Showing returns what is active on a port.
func (n *Node) Showing(number int) Showing {
	if p := n.ports[number]; p != nil {
		return p.shown
	}
	return Showing{}
}

// LeftOut is the number of alerts that are beyond the limits.
func (n *Node) LeftOut() int {
	if n.publication != nil {
		return n.crowded + n.publication.leftOut
	}
	return n.crowded
}

// Counts returns the counts so far.
func (n *Node) Counts() Counts {
	c := n.counts
	c.Fetched, c.False = n.fetcher.fetched, c.False+n.fetcher.corrupt
	return c
}
