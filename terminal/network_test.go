package terminal

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

const fakeWindow = time.Hour

var (
	eth0  = netInterface{ifindex: 2, name: "eth0", address: chain.MAC{2, 0, 0, 0, 1, 0}}
	wlan0 = netInterface{ifindex: 3, name: "wlan0", address: chain.MAC{2, 0, 0, 0, 1, 1}}
)

// fakePONA answers every new call at once, in A-law, and echoes its audio.
type fakePONA struct {
	secret   *sitekey.Secret
	conns    map[chain.ConnectionID]*connection.Conn
	latest   *connection.Conn // the connection of the latest call
	messages []connection.Message
}

func newPONA(secret byte) *fakePONA {
	return &fakePONA{secret: sitekey.NewSecret(sitekey.Key{secret}), conns: map[chain.ConnectionID]*connection.Conn{}}
}

func (p *fakePONA) receive(now time.Time, f chain.Frame) []chain.Frame {
	conn := p.conns[f.Connection]
	if conn == nil {
		keys, err := connection.AcceptKeys(f, p.secret.Unsealer)
		if err != nil {
			return []chain.Frame{connection.Unknown(f)}
		}
		conn = connection.Accept(keys)
		p.conns[f.Connection] = conn
	}
	received, _ := conn.Receive(now, f)
	if received.Media != nil {
		conn.SendMedia(received.Stream, received.Media)
	}
	if m := received.Message; m != nil {
		if m.Type == connection.Call && !slices.Contains(p.calls(), m.CallID) {
			p.latest = conn
			conn.Send(connection.Message{Type: connection.Proceeding, CallID: m.CallID, Target: "urn:service:sos", Window: fakeWindow})
			conn.Send(connection.Message{Type: connection.Ringing, CallID: m.CallID})
			conn.Send(connection.Message{Type: connection.Answer, CallID: m.CallID, Formats: codec.Describe(codec.ALaw.Codec())})
		}
		p.messages = append(p.messages, *m)
	}
	return conn.Flush(now)
}

// calls returns the ids of the calls that were placed.
func (p *fakePONA) calls() (ids []uint32) {
	for _, m := range p.messages {
		if m.Type == connection.Call && !slices.Contains(ids, m.CallID) {
			ids = append(ids, m.CallID)
		}
	}
	return ids
}

func (p *fakePONA) restart(keepBindings bool) {
	p.messages, p.latest = nil, nil
	for id, conn := range p.conns {
		p.conns[id] = connection.Resume(conn.Keys(), conn.Chain())
		if !keepBindings {
			delete(p.conns, id)
		}
	}
}

func (p *fakePONA) callBack(id chain.ConnectionID, callID uint32) {
	p.conns[id].Send(connection.Message{Type: connection.Callback, CallID: callID, Window: fakeWindow})
}

type fakeNode struct {
	address  chain.MAC
	ifindex  int // of the phone's interface that reaches it
	rank     uint8
	pona     *fakePONA
	silent   bool // offers, but carries nothing
	gone     bool
	upFrames int // received from the phone
}

// fakeNetwork is one LAN of nodes around a phone, in simulated time.
type fakeNetwork struct {
	*testing.T
	now    time.Time
	phone  *phone
	nodes  []*fakeNode
	random *rand.Rand
	loss   float64

	events []Event
	moves  []Event
	audio  [][]int16
	saves  []savedConnection
	frames int            // from the phone
	voice  *codec.Encoder // the PONA's
}

func newNetwork(t *testing.T) *fakeNetwork {
	n := &fakeNetwork{T: t, voice: codec.NewEncoder(), now: time.Unix(1e9, 0), random: rand.New(rand.NewPCG(0, 0))}
	n.newPhone()
	return n
}

func (n *fakeNetwork) newPhone() {
	codecs, _ := Config{}.codecs()
	n.phone = new(newPhone(nil, codecs))
	n.phone.relink(n.now, []netInterface{eth0})
}

func (n *fakeNetwork) addNode(rank uint8, pona *fakePONA) *fakeNode {
	node := &fakeNode{address: chain.MAC{2, 0, 0, 0, 0, byte(1 + len(n.nodes))}, ifindex: eth0.ifindex, rank: rank, pona: pona}
	n.nodes = append(n.nodes, node)
	return node
}

func (n *fakeNetwork) lost() bool { return n.random.Float64() < n.loss }

func (n *fakeNetwork) step() {
	n.now = n.now.Add(busyTick)
	out := n.phone.advance(n.now)
	n.audio, n.saves = append(n.audio, out.audio...), append(n.saves, out.saves...)
	for _, event := range out.events {
		if event.Status == moved {
			n.moves = append(n.moves, event)
		} else {
			n.events = append(n.events, event)
		}
	}
	for _, f := range out.frames {
		from, _ := n.phone.finder.netInterface(f.ifindex)
		if _, err := f.Append(nil, chain.Ethertype); err != nil || f.Source != from.address {
			n.Fatalf("cannot send %+v: %v", f, err)
		}
		n.frames++
		for _, node := range n.nodes {
			if !node.gone && node.ifindex == f.ifindex && (f.Destination == node.address || f.Destination == chain.Group()) && !n.lost() {
				n.up(node, f.Source, f.Frame.Frame)
			}
		}
	}
	for _, node := range n.nodes {
		for _, conn := range node.pona.conns {
			n.down(conn.Flush(n.now))
		}
	}
}

func (n *fakeNetwork) up(node *fakeNode, source chain.MAC, f chain.Frame) {
	const port = 3
	if f.Kind == chain.Link {
		f.Payload = link.Offer{Rank: node.rank, Node: node.address, Port: port, SiteKey: node.pona.secret.Keys().Sealing}.Encode()
		n.toPhone(node, f)
		return
	}
	node.upFrames++
	if !node.silent {
		f.Chain = f.Chain.Push(chain.Hop{Node: node.address, Port: port, Source: source, Edge: true}, chain.Key{}, f.Connection)
		n.down(node.pona.receive(n.now, f))
	}
}

func (n *fakeNetwork) down(frames []chain.Frame) {
	for _, f := range frames {
		node := n.nodes[f.Chain.Hop(0).Node[5]-1]
		if to, _ := n.phone.finder.netInterface(node.ifindex); !node.gone && !node.silent && to.address == f.Chain.Hop(0).Source {
			f.Chain = nil
			n.toPhone(node, f)
		}
	}
}

func (n *fakeNetwork) toPhone(from *fakeNode, f chain.Frame) {
	if !n.lost() {
		n.phone.receive(n.now, from.ifindex, ether.Frame{Source: from.address, Frame: f})
	}
}

func (n *fakeNetwork) run(d time.Duration) {
	for end := n.now.Add(d); n.now.Before(end); {
		n.step()
	}
}

// await takes the next events, which must be these and come within the limit, and returns the last.
func (n *fakeNetwork) await(limit time.Duration, kinds ...Kind) (last Event) {
	n.Helper()
	deadline := n.now.Add(limit)
	for _, kind := range kinds {
		for len(n.events) == 0 {
			n.step()
			if n.now.After(deadline) {
				n.Fatalf("no %s event within %v", kind, limit)
			}
		}
		last, n.events = n.events[0], append([]Event(nil), n.events[1:]...)
		equal(n.T, "event", last.Kind, kind)
	}
	return last
}

func (n *fakeNetwork) dial() {
	n.Helper()
	m, err := Request{Dial: "112"}.message()
	if err := errors.Join(err, n.phone.dial(n.now, m)); err != nil {
		n.Fatal(err)
	}
}

// call makes a call that is answered within the limit, and returns its connection.
func (n *fakeNetwork) call(limit time.Duration) chain.ConnectionID {
	n.Helper()
	n.dial()
	n.await(limit, Calling, Ringing, Answered)
	return n.phone.call.line.conn.Keys().ID()
}

func (n *fakeNetwork) hangUp() {
	n.Helper()
	n.phone.hangup(n.now)
	equal(n.T, "reason", n.await(busyTick, Ended).Reason, HungUp)
	n.run(time.Second)
}

// talk speaks until an echo comes back.
func (n *fakeNetwork) talk(limit time.Duration) {
	n.Helper()
	const level = 8000
	n.audio = nil
	for deadline := n.now.Add(limit); n.audio == nil; n.step() {
		if n.now.After(deadline) {
			n.Fatalf("no echo within %v", limit)
		}
		n.phone.speak(slices.Repeat([]int16{level}, PacketSamples))
	}
	if echo := n.audio[0][len(n.audio[0])-1]; echo < level-256 || echo > level+256 {
		n.Fatalf("a level of %d came back as %d", level, echo)
	}
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Fatalf("%s (-want +got):\n%s", what, diff)
	}
}
