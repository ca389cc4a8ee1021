package flood

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

const step = 5 * time.Millisecond

var (
	ours, theirs    = sitekey.NewSecret(sitekey.Key{1}), sitekey.NewSecret(sitekey.Key{2})
	boulder, albany = bulletin.Point{Latitude: 40.02, Longitude: -105.27}, bulletin.Point{Latitude: 42.65, Longitude: -73.75}
)

// world simulates hosts on point-to-point links, where every frame takes one step.
type world struct {
	*testing.T
	random  *rand.ChaCha8
	now     time.Time
	hosts   []*host
	loss    float64
	flying  []flight
	observe func(flight)
}

type flight struct {
	from, to *host
	Frame
}

// host is a node or a terminal. Its port n leads to links[n].
type host struct {
	*world
	address  chain.MAC
	links    []*host
	off      bool
	skew     time.Duration // of its clock
	node     *Node
	setting  Setting
	next     time.Time
	listener *Listener
	active   map[string][]byte
	changes  int
}

func newWorld(t *testing.T, seed byte) *world {
	return &world{T: t, random: rand.NewChaCha8([32]byte{seed}), now: time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)}
}

func (w *world) host() *host {
	h := &host{world: w, address: chain.MAC{2, 5: byte(len(w.hosts))}, active: map[string][]byte{}}
	w.hosts = append(w.hosts, h)
	return h
}

func (h *host) time() time.Time { return h.now.Add(h.skew) }

func (h *host) set() { h.node.Set(h.setting); h.next = h.time() }

func (w *world) pona(secret *sitekey.Secret) *host {
	h := w.host()
	h.node = NewNode(w.now, w.random)
	h.setting = Setting{Site: secret.Public(), Rate: MaxRate, Authenticated: map[Peer]bool{}, Publisher: Publisher{Node: h.address, Secret: secret, Sealing: 1}}
	h.set()
	return h
}

// relay adds a relay below h, whose clock may be decades off.
func (h *host) relay() *host {
	r := h.host()
	r.skew = time.Duration(len(h.hosts)%3-1) * 50 * 365 * 24 * time.Hour
	r.node = NewNode(r.time(), h.random)
	r.setting = Setting{Site: h.setting.Site, Rate: MaxRate, Authenticated: map[Peer]bool{}, Uplink: Peer{Address: h.address}}
	r.join(h)
	return r
}

func (h *host) terminal(pinned *sitekey.Key) *host {
	t := h.host()
	t.listener, t.skew = NewListener(pinned, h.random), -time.Hour
	t.join(h)
	return t
}

func (h *host) join(other *host) {
	for _, ends := range [][2]*host{{h, other}, {other, h}} {
		near, far := ends[0], ends[1]
		near.links = append(near.links, far)
		if near.node != nil {
			near.setting.Ports = append(near.setting.Ports, Port{Number: len(near.links) - 1, VLANs: []uint16{0}, Serving: true})
			near.setting.Authenticated[near.peer(far)] = far.node != nil && far.setting.Site == near.setting.Site
			near.set()
		}
	}
}

func (h *host) peer(other *host) Peer {
	return Peer{Port: slices.Index(h.links, other), Address: other.address}
}

func (h *host) moveTo(p bulletin.Point) {
	for i := range h.setting.Ports {
		h.setting.Ports[i].Place = bulletin.Place{Positions: []bulletin.Circle{{Center: p}}}
	}
	h.set()
}

func (h *host) publish(all ...bulletin.Bulletin) { h.node.Publish(all); h.next = h.time() }

// restart is a reboot, after which the node cannot tell how long it was off.
func (h *host) restart(off time.Duration) {
	memory := h.node.Memory(h.time())
	h.off = true
	h.run(off)
	h.off, h.node = false, NewNode(h.time(), h.random)
	h.node.Restore(h.time(), memory)
	h.set()
}

func (h *host) counter(towards *host) uint8 {
	return h.node.Showing(h.peer(towards).Port).Counter
}

func (h *host) receive(from Peer, f Frame) {
	if h.node != nil {
		h.node.Receive(h.time(), from, f.ID, f.Payload)
		h.next = h.time()
	} else if message, err := link.Decode(f.Payload); err == nil {
		h.listener.Receive(h.time(), from, f.ID, message)
	}
}

// tick calls Tick only when [Output.Next] says to, so that a forgotten timer fails a test.
func (h *host) tick() []Frame {
	if h.node != nil {
		if h.next.IsZero() || h.time().Before(h.next) {
			return nil
		}
		out := h.node.Tick(h.time())
		h.next = out.Next
		return out.Frames
	}
	heard := h.listener.Tick(h.time())
	for _, c := range heard.Changes {
		if _, was := h.active[c.ID]; was == c.Active {
			h.Errorf("%s was reported twice", c.ID)
		}
		h.changes++
		delete(h.active, c.ID)
		if c.Active {
			h.active[c.ID] = c.Document
		}
	}
	return heard.Frames
}

func (w *world) run(d time.Duration) {
	chance := rand.New(w.random)
	for end := w.now.Add(d); w.now.Before(end); w.now = w.now.Add(step) {
		flying := w.flying
		w.flying = nil
		for _, f := range flying {
			if w.observe != nil {
				w.observe(f)
			}
			if !f.to.off && chance.Float64() >= w.loss {
				f.to.receive(f.to.peer(f.from), f.Frame)
			}
		}
		for _, h := range w.hosts {
			if h.off {
				continue
			}
			for _, f := range h.tick() {
				w.flying = append(w.flying, flight{h, h.links[f.To.Port], f})
			}
		}
	}
}

func (h *host) has(want ...bulletin.Bulletin) bool {
	return len(want) == len(h.active) && !slices.ContainsFunc(want, func(b bulletin.Bulletin) bool { return !bytes.Equal(h.active[b.ID], b.Document) })
}

// expect lets some time pass, and checks what a terminal then has active.
func (h *host) expect(after time.Duration, want ...bulletin.Bulletin) {
	h.Helper()
	h.run(after)
	if !h.has(want...) {
		h.Fatalf("%s has %q, and not the %d expected", h.address, slices.Sorted(maps.Keys(h.active)), len(want))
	}
}

func (w *world) alert(id string, size int) bulletin.Bulletin {
	b := bulletin.Bulletin{ID: id, Document: make([]byte, size)}
	_, _ = w.random.Read(b.Document)
	return b
}

func around(p bulletin.Point) bulletin.Area {
	return bulletin.Area{Circles: []bulletin.Circle{{Center: p, Radius: 5000}}}
}

func pin(secret *sitekey.Secret, number uint8) *sitekey.Key { return new(secret.Sealing(number).Key) }

// recording returns a node that replays h's present manifests and alerts to whoever joins it.
func (h *host) recording() *host {
	r := h.host()
	r.node, r.setting = NewNode(h.now, h.random), Setting{Site: h.setting.Site, Rate: MaxRate, Authenticated: map[Peer]bool{}, Uplink: Peer{Port: -1}}
	r.node.Restore(h.now, h.node.Memory(h.time()))
	return r
}
