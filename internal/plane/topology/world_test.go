package topology

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

const ms = time.Millisecond

var (
	epoch       = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	ourSite     = sitekey.NewSecret(sitekey.Key{1})
	anotherSite = sitekey.NewSecret(sitekey.Key{2})
)

// world is a simulated site, fully determined by its seed. Any routing loop fails the test.
type world struct {
	t        testing.TB
	random   *rand.Rand
	elapsed  time.Duration
	due      map[time.Duration][]func()
	nodes    []*node
	lines    []*line
	simPorts map[chain.MAC]*simPort
	verdicts map[link.Announcement]bool

	enrolled bool          // whether new relays get keys
	jitter   time.Duration // the most that a frame is delayed, which also reorders
	changes  int           // of state, each checked for loops
	onChange func(n *node, was State)
	onSend   func(from *simPort, f Frame)
}

func newWorld(t testing.TB, seed uint64) *world {
	return &world{
		t: t, random: rand.New(rand.NewPCG(seed, 0)), jitter: 2 * ms,
		due: map[time.Duration][]func(){}, simPorts: map[chain.MAC]*simPort{}, verdicts: map[link.Announcement]bool{},
	}
}

func enrolledWorld(t testing.TB) *world {
	w := newWorld(t, 1)
	w.enrolled = true
	return w
}

// withAndWithoutKeys runs a scenario with enrolled relays, and again with unenrolled ones.
func withAndWithoutKeys(t *testing.T, scenario func(*testing.T, *world)) {
	t.Run("enrolled", func(t *testing.T) { scenario(t, enrolledWorld(t)) })
	t.Run("without keys", func(t *testing.T) { scenario(t, newWorld(t, 1)) })
}

func (w *world) now() time.Time { return epoch.Add(w.elapsed) }

func (w *world) after(d time.Duration, f func()) {
	at := w.elapsed + max(d.Truncate(ms), ms)
	w.due[at] = append(w.due[at], f)
}

func (w *world) upTo(d time.Duration) time.Duration { return time.Duration(w.random.Int64N(int64(d))) }

func (w *world) run(d time.Duration) {
	for range d / ms {
		w.elapsed += ms
		for _, f := range w.due[w.elapsed] {
			f()
		}
		delete(w.due, w.elapsed)
	}
}

// within runs until something holds, and returns how long that took.
func (w *world) within(limit time.Duration, what string, holds func() bool) time.Duration {
	w.t.Helper()
	start := w.elapsed
	for !holds() {
		if w.elapsed-start >= limit {
			w.t.Fatalf("not within %v: %s", limit, what)
		}
		w.run(ms)
	}
	w.t.Logf("%s after %v", what, w.elapsed-start)
	return w.elapsed - start
}

// throughout runs for a time, during all of which something must hold.
func (w *world) throughout(d time.Duration, what string, holds func() bool) {
	w.t.Helper()
	for start := w.elapsed; w.elapsed-start < d; w.run(ms) {
		if !holds() {
			w.t.Fatalf("no longer so after %v: %s", w.elapsed-start, what)
		}
	}
}

func (w *world) verify(a link.Announcement) bool {
	if _, known := w.verdicts[a]; !known {
		w.verdicts[a] = a.Genuine()
	}
	return w.verdicts[a]
}

// changed looks for a loop. A new one must pass through the node that changed.
func (w *world) changed(n *node, was State) {
	w.changes++
	for at := n.next(); at != nil; at = at.next() {
		if at == n {
			loop := fmt.Sprint(n)
			for at = n.next(); at != n; at = at.next() {
				loop += fmt.Sprint(" → ", at)
			}
			w.t.Fatalf("loop at %v: %s", w.elapsed, loop)
		}
	}
	if w.onChange != nil {
		w.onChange(n, was)
	}
}

// simPort is a simulated node's port.
type simPort struct {
	Port
	node  *node
	lines []*line
}

// line carries frames between two ports. A LAN or a radio is modelled as many lines on one port.
type line struct {
	ends [2]*simPort
	loss float64
	cut  bool
}

func (l *line) beyond(j *simPort) *simPort { return l.ends[1-slices.Index(l.ends[:], j)] }

func (l *line) carries() bool { return !l.cut && l.ends[0].Up && l.ends[1].Up }

func (l *line) setCarrier(up bool) {
	for _, j := range l.ends {
		j.Up = up
		if j.node.router != nil {
			j.node.router.SetPort(j.Port)
			j.node.step()
		}
	}
}

func (w *world) join(a, b *simPort) *line {
	l := &line{ends: [2]*simPort{a, b}}
	a.lines = append(a.lines, l)
	b.lines = append(b.lines, l)
	w.lines = append(w.lines, l)
	return l
}

func (w *world) wire(a, b *node) *line {
	return w.join(a.plug(chain.MediumEthernet), b.plug(chain.MediumEthernet))
}

func (w *world) radio(a, b *node) *line {
	return w.join(a.plug(chain.MediumMesh), b.plug(chain.MediumMesh))
}

// row wires each node to the next.
func (w *world) row(nodes ...*node) (lines []*line) {
	for i := 1; i < len(nodes); i++ {
		lines = append(lines, w.wire(nodes[i-1], nodes[i]))
	}
	return lines
}

func (w *world) lan(nodes ...*node) (simPorts []*simPort) {
	for _, n := range nodes {
		j := n.plug(chain.MediumEthernet)
		for _, other := range simPorts {
			w.join(other, j)
		}
		simPorts = append(simPorts, j)
	}
	return simPorts
}

func (w *world) send(from *simPort, f Frame) {
	if w.onSend != nil {
		w.onSend(from, f)
	}
	for _, l := range from.lines {
		to := l.beyond(from)
		if f.To.Address != to.Address && f.To.Address != chain.Group() || !l.carries() || w.random.Float64() < l.loss {
			continue
		}
		w.after(ms+w.upTo(w.jitter), func() {
			to.receive(Peer{Port: to.Number, VLAN: f.To.VLAN, Address: from.Address}, f.ID, f.Payload)
		})
	}
}
