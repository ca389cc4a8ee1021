package load

import (
	"sync"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

var formats = codec.Describe(codec.MuLaw.Codec())

// Swarm simulates any number of terminals on one packet socket. It is safe for concurrent use: mu guards the swarm and
// all of its terminals.
type Swarm struct {
	mu            sync.Mutex
	socket        *socket
	ports         []*port
	terminalCount int
	terminals     map[chain.ConnectionID]*Terminal
	pending       map[*Terminal]struct{} // These have an unacknowledged message, which they retransmit.
	talkers       schedule[*Terminal]
	waiters       schedule[*Terminal]
	waitTurn      int64
	waitSlot      int
	speech        Speech
	pinged        time.Time
	frame         []byte
	payload       [chain.MaxPayload]byte
}

// port is the terminals' end of a cable, with the offer that the node at the other end has made.
type port struct {
	egress  *egress
	nextHop chain.MAC
	offer   link.Offer
}

func newSwarm(s *lab.Site, ends []lab.Port, clock *Clock) *Swarm {
	w := &Swarm{
		socket:    openSocket(s, ends[0].Host, chain.Ethertype),
		terminals: map[chain.ConnectionID]*Terminal{}, pending: map[*Terminal]struct{}{},
	}
	for _, end := range ends {
		p := &port{egress: egressAt(end.Host, end.Name, chain.Ethertype)}
		s.Await("an offer on "+end.Name, func() bool { return w.solicit(p, end.Address) })
		w.ports = append(w.ports, p)
	}
	clock.add(s, w)
	return w
}

// solicit sends a solicitation, and reports whether an offer has arrived, in answer to it or to an earlier one.
func (w *Swarm) solicit(p *port, from chain.MAC) (offered bool) {
	w.queue(p, ether.Frame{Destination: chain.Group(), Source: from, Frame: chain.Frame{Kind: chain.Link, Connection: 1, Payload: link.Solicit{}.Encode()}})
	w.socket.flush()
	w.socket.drain(func(packet []byte, _ time.Time) {
		if f, err := ether.Decode(packet, chain.Ethertype); err == nil && f.Destination == from {
			message, _ := link.Decode(f.Payload) // An error leaves nil, which is no offer.
			if offer, is := message.(link.Offer); is {
				p.nextHop, p.offer = f.Source, offer
				offered = true
			}
		}
	})
	return offered
}

// Terminals creates terminals, each with its own MAC address, on each port in turn. It does their key exchange at once,
// so that the exchange is not measured.
func (w *Swarm) Terminals(count int) []*Terminal {
	terminals := make([]*Terminal, count)
	for i := range terminals {
		w.mu.Lock()
		w.terminalCount++
		n := w.terminalCount
		w.mu.Unlock()
		p := w.ports[n%len(w.ports)]
		keys, err := connection.NewKeys(p.offer.SiteKey)
		lab.Must(err)
		terminals[i] = &Terminal{MAC: chain.MAC{2, 0xCA, byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}, swarm: w, port: p, conn: connection.Dial(keys)}
		terminals[i].conn.HandTo(connection.Handover{Node: p.offer.Node, Port: p.offer.Port})
	}
	return terminals
}

// Dial sends the terminals' set-ups before it returns.
func (w *Swarm) Dial(terminals ...*Terminal) {
	w.each(terminals, func(t *Terminal) {
		w.terminals[t.conn.Keys().ID()] = t
		t.callID++
		t.conn.Send(connection.Message{Type: connection.Call, CallID: t.callID, Target: "112", Formats: formats})
		t.stopWaiting()
		t.progress = Progress{Dialled: time.Now()}
		t.endWait = w.waiters.add(t)
	})
}

// HangUp ends the terminals' calls.
func (w *Swarm) HangUp(terminals ...*Terminal) {
	w.each(terminals, func(t *Terminal) {
		t.conn.Send(connection.Message{Type: connection.End, CallID: t.callID})
		t.end(time.Now(), connection.HungUp)
	})
}

// Forget removes terminals as if they had lost power: they send the PONA nothing.
func (w *Swarm) Forget(terminals ...*Terminal) {
	w.each(terminals, func(t *Terminal) {
		t.end(time.Now(), connection.Lost)
		t.conn.Abandon()
		delete(w.terminals, t.conn.Keys().ID())
	})
}

// Unacknowledged returns how many terminals have a message that the PONA has yet to acknowledge.
func (w *Swarm) Unacknowledged() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.pending)
}

// Speech returns the terminals' speech statistics since the previous call of Speech.
func (w *Swarm) Speech() Speech {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.socket.drain(w.receive)
	return w.speech.take(w.socket)
}

func (w *Swarm) each(terminals []*Terminal, f func(*Terminal)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, t := range terminals {
		f(t)
		t.flush(time.Now())
	}
	w.socket.flush()
}

func (w *Swarm) queue(p *port, f ether.Frame) {
	w.frame, _ = f.Append(w.frame[:0], chain.Ethertype) // A connection never makes a frame that is too long.
	w.socket.queue(p.egress, w.frame)
}

func (w *Swarm) poll(now time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.socket.drain(w.receive)
	for t := range w.pending {
		t.flush(now)
	}
	// A terminal in a silent call pings the PONA, which would otherwise take it for lost.
	const pingEvery, silence = 250 * time.Millisecond, 10 * time.Second
	if now.Sub(w.pinged) >= pingEvery {
		w.pinged = now
		for _, t := range w.talkers.slots[now.UnixNano()/int64(pingEvery)%slots] {
			if now.Sub(t.conn.Heard()) > silence {
				t.conn.Ping()
				t.flush(now)
			}
		}
	}
	w.pingWaiters(now)
	w.socket.flush()
}

// pingWaiters has each terminal that waits for an answer ping the PONA every 200 ms, as a real terminal does.
func (w *Swarm) pingWaiters(now time.Time) {
	const every = 200 * time.Millisecond
	if turn := now.UnixNano() / int64(every/slots); turn != w.waitTurn {
		w.waitTurn = turn
		w.waitSlot = (w.waitSlot + 1) % slots // No slot is skipped, so a generator that is behind slows all terminals alike.
		for _, t := range w.waiters.slots[w.waitSlot] {
			if !t.conn.Pending() && now.Sub(t.progress.Dialled) >= every {
				t.conn.Ping()
				t.flush(now)
			}
		}
	}
}

func (w *Swarm) speak(slot int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := time.Now()
	for _, t := range w.talkers.slots[slot] {
		t.queue(t.conn.SealMedia(w.payload[:], codec.AudioStream, t.rtpPacket.next(now)))
		w.speech.Sent++
	}
	w.socket.flush()
}

func (w *Swarm) receive(packet []byte, at time.Time) {
	f, err := ether.Decode(packet, chain.Ethertype)
	t := w.terminals[f.Connection]
	if err != nil || f.Kind != chain.Down || t == nil {
		return
	}
	received, _ := t.conn.ReceiveInto(w.payload[:], at, f.Frame) // A refused frame yields no media and no message.
	w.speech.hear(received.Media, at)
	if received.Message != nil {
		t.handle(at, *received.Message)
	}
	t.flush(at)
}
