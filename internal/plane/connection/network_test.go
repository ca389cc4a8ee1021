package connection

import (
	"crypto/ecdh"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

const tick = 5 * time.Millisecond

var (
	testSite = sitekey.NewSecret(sitekey.Key{1})
	siteKey  = testSite.Keys().Sealing
	lobby    = Handover{chain.MAC{2, 0, 0, 0, 0, 1}, 1}
	attic    = Handover{chain.MAC{2, 0, 0, 0, 0, 2}, 7}
	call     = Message{Type: Call, CallID: 1, Target: "112"}
)

func unsealer(number uint8) *ecdh.PrivateKey {
	if number != siteKey.Number {
		return nil
	}
	return testSite.Unsealer(number)
}

// through returns an up frame as it reaches the PONA after it was handed to a node.
func through(h Handover, f chain.Frame) chain.Frame {
	f.Chain = f.Chain.
		Push(chain.Hop{Node: h.Node, Port: h.Port, Edge: true}, chain.Key{}, f.Connection).
		Push(chain.Hop{Node: chain.MAC{2, 0, 0, 0, 0, 0xFF}, Port: 1}, chain.Key{}, f.Connection)
	return f
}

// end is one end of the connection, with everything that it has received.
type end struct {
	*Conn
	messages        []Message
	media           []string
	moves, restarts int
}

func (e *end) receive(now time.Time, f chain.Frame) error {
	received, err := e.Receive(now, f)
	if received.Message != nil {
		e.messages = append(e.messages, *received.Message)
	}
	if received.Media != nil {
		e.media = append(e.media, string(received.Media))
	}
	if received.Moved {
		e.moves++
	}
	if received.Restarted {
		e.restarts++
	}
	return err
}

type flight struct {
	chain.Frame
	arrives time.Time
}

// network joins a terminal to a PONA, in simulated time.
type network struct {
	*testing.T
	now            time.Time
	terminal, pona end      // the PONA has no Conn until a set-up has arrived
	at             Handover // where the terminal is

	random            *rand.Rand
	loss, duplication float64
	jitter            time.Duration
	flights           []flight
	sent              []chain.Frame
}

func newNetwork(t *testing.T, seed uint64) *network {
	keys, err := NewKeys(siteKey)
	if err != nil {
		t.Fatal(err)
	}
	n := &network{T: t, now: time.Unix(1e9, 0), terminal: end{Conn: Dial(keys)}, random: rand.New(rand.NewPCG(seed, 0))}
	n.moveTo(lobby)
	return n
}

// connected returns a network whose call has been delivered and acknowledged.
func connected(t *testing.T, seed uint64) *network {
	n := newNetwork(t, seed)
	n.terminal.Send(call)
	n.settle()
	n.pona.messages = nil
	return n
}

// impair adds loss, duplication and reordering.
func (n *network) impair() { n.loss, n.duplication, n.jitter = 0.3, 0.3, 120*time.Millisecond }

func (n *network) moveTo(h Handover) {
	n.at = h
	n.terminal.HandTo(h)
}

func (n *network) restartTerminal() {
	n.terminal = end{Conn: Redial(n.terminal.Keys())}
	n.moveTo(n.at)
}

func (n *network) restartPONA() { n.pona = end{Conn: Resume(n.pona.Keys(), n.pona.Chain())} }

func (n *network) chainThrough(h Handover) chain.Chain {
	return through(h, chain.Frame{Connection: n.terminal.Keys().ID()}).Chain
}

func (n *network) launch(f chain.Frame) {
	if _, err := f.AppendBinary(nil); err != nil {
		n.Fatalf("a frame with %d bytes of payload: %v", len(f.Payload), err)
	}
	n.sent = append(n.sent, f)
	for again := true; again; again = n.random.Float64() < n.duplication {
		if n.random.Float64() >= n.loss {
			n.flights = append(n.flights, flight{f, n.now.Add(time.Duration(n.random.Int64N(int64(n.jitter) + 1)))})
		}
	}
}

func (n *network) toPONA(f chain.Frame) error {
	if n.pona.Conn != nil {
		return n.pona.receive(n.now, f)
	}
	keys, err := AcceptKeys(f, unsealer)
	if errors.Is(err, ErrUnknown) {
		n.launch(Unknown(f))
	} else if err == nil {
		n.pona.Conn = Accept(keys)
		err = n.pona.receive(n.now, f)
		if err != nil {
			n.pona.Conn = nil
		}
	}
	return err
}

func (n *network) toTerminal(f chain.Frame) error {
	f.Chain = nil
	return n.terminal.receive(n.now, f)
}

func (n *network) step() {
	for _, f := range n.terminal.Flush(n.now) {
		n.launch(through(n.at, f))
	}
	if n.pona.Conn != nil {
		for _, f := range n.pona.Flush(n.now) {
			n.launch(f)
		}
	}
	n.now = n.now.Add(tick)
	flights := n.flights
	n.flights = nil
	for _, f := range flights {
		switch {
		case f.arrives.After(n.now):
			n.flights = append(n.flights, f)
		case f.Kind == chain.Up:
			_ = n.toPONA(f.Frame)
		case n.at.starts(f.Chain):
			_ = n.toTerminal(f.Frame)
		}
	}
}

func (n *network) runUntil(what string, limit time.Duration, done func() bool) {
	n.Helper()
	for deadline := n.now.Add(limit); !done(); n.step() {
		if n.now.After(deadline) {
			n.Fatalf("not %s after %v", what, limit)
		}
	}
}

// settle runs until nothing is left to send, which also shows that the ends do not answer each other for ever.
func (n *network) settle() {
	n.Helper()
	n.runUntil("quiet", 2*time.Minute, func() bool {
		return len(n.flights) == 0 && !slices.ContainsFunc([]*Conn{n.terminal.Conn, n.pona.Conn}, func(c *Conn) bool {
			return c != nil && (c.Pending() || len(c.outgoing) > 0)
		})
	})
}

// only returns the one frame that an end has to send, for the test to deliver.
func (n *network) only(e end) chain.Frame {
	n.Helper()
	frames := e.Flush(n.now)
	if len(frames) != 1 {
		n.Fatalf("%d frames to send, want 1", len(frames))
	}
	return frames[0]
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Fatalf("%s (-want +got):\n%s", what, diff)
	}
}

func wantError(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}
