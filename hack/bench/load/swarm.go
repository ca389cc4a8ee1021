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

// Swarm is any number of terminals on one packet socket. It is safe for concurrent use.
type Swarm struct {
	mu        sync.Mutex
	socket    *socket
	ports     []*port
	made      int
	terminals map[chain.ConnectionID]*Terminal
	pending   map[*Terminal]struct{} // those with a message to send again
	talkers   schedule[*Terminal]
	waiters   schedule[*Terminal]
	waitTime  int64
	waitSlot  int
	speech    Speech
	pinged    time.Time
	frame     []byte
	payload   [chain.MaxPayload]byte
}

// port is the terminals' end of a cable, and what its node offers.
type port struct {
	exit    *exit
	nextHop chain.MAC
	offer   link.Offer
}

func newSwarm(s *lab.Site, ends []lab.Port, clock *Clock) *Swarm {
	w := &Swarm{
		socket:    openSocket(s, ends[0].Host, chain.Ethertype),
		terminals: map[chain.ConnectionID]*Terminal{}, pending: map[*Terminal]struct{}{},
	}
	for _, end := range ends {
		p := &port{exit: exitAt(end.Host, end.Name, chain.Ethertype)}
		s.Await("an offer on "+end.Name, func() bool { return w.solicit(p, end.Address) })
		w.ports = append(w.ports, p)
	}
	clock.add(s, w)
	return w
}

func (w *Swarm) solicit(p *port, from chain.MAC) (offered bool) {
	w.queue(p, ether.Frame{Destination: chain.Group(), Source: from, Frame: chain.Frame{Kind: chain.Link, Connection: 1, Payload: link.Solicit{}.Encode()}})
	w.socket.flush()
	w.socket.drain(func(packet []byte, _ time.Time) {
		if f, err := ether.Decode(packet, chain.Ethertype); err == nil && f.Destination == from {
			message, _ := link.Decode(f.Payload) // nil is no offer either
			if offer, is := message.(link.Offer); is {
				p.nextHop, p.offer, offered = f.Source, offer, true
			}
		}
	})
	return offered
}

// Terminal calls 112, and answers callbacks at once.
type Terminal struct {
	MAC chain.MAC

	swarm    *Swarm
	port     *port
	conn     *connection.Conn
	callID   uint32
	voice    *voice
	hush     func() // set while it is in an answered call
	endWait  func() // set while it waits for an answer
	progress Progress
}

// Progress is how a terminal's latest call or callback has gone. The times of what it received are the kernel's.
type Progress struct {
	Dialled, Proceeding, Waited, Answered, Ended time.Time
	CalledBack                                   bool
	Status                                       connection.State
	Reason                                       connection.Reason
}

// Progress returns how far it has come.
func (t *Terminal) Progress() Progress {
	t.swarm.mu.Lock()
	defer t.swarm.mu.Unlock()
	return t.progress
}

// Terminals makes some, each with a MAC of its own and on the next port in turn. Their key exchange is done here, ahead of time.
func (w *Swarm) Terminals(count int) []*Terminal {
	terminals := make([]*Terminal, count)
	for i := range terminals {
		w.mu.Lock()
		w.made++
		n := w.made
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
		t.progress, t.endWait = Progress{Dialled: time.Now()}, w.waiters.add(t)
	})
}

// HangUp ends the terminals' calls.
func (w *Swarm) HangUp(terminals ...*Terminal) {
	w.each(terminals, func(t *Terminal) {
		t.conn.Send(connection.Message{Type: connection.End, CallID: t.callID})
		t.end(time.Now(), connection.HungUp)
	})
}

// Forget switches terminals off, without a word.
func (w *Swarm) Forget(terminals ...*Terminal) {
	w.each(terminals, func(t *Terminal) {
		t.end(time.Now(), connection.Lost)
		t.conn.Abandon()
		delete(w.terminals, t.conn.Keys().ID())
	})
}

// Unacknowledged is how many terminals have a message that the PONA has yet to acknowledge.
func (w *Swarm) Unacknowledged() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.pending)
}

// Speech returns that since it was last asked.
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
	w.frame, _ = f.Append(w.frame[:0], chain.Ethertype) // a connection makes no frame too long
	w.socket.queue(p.exit, w.frame)
}

func (t *Terminal) queue(f chain.Frame) {
	t.swarm.queue(t.port, ether.Frame{Destination: t.port.nextHop, Source: t.MAC, Frame: f})
}

func (t *Terminal) flush(now time.Time) {
	for _, f := range t.conn.Flush(now) {
		t.queue(f)
	}
	if t.conn.Pending() {
		t.swarm.pending[t] = struct{}{}
	} else {
		delete(t.swarm.pending, t)
	}
}

func (w *Swarm) listen(now time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.socket.drain(w.receive)
	for t := range w.pending {
		t.flush(now)
	}
	// A call that nobody talks in must still show that it is there.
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

// pingWaiters does as real terminals do.
func (w *Swarm) pingWaiters(now time.Time) {
	const every = 200 * time.Millisecond
	if turn := now.UnixNano() / int64(every/slots); turn != w.waitTime {
		w.waitTime, w.waitSlot = turn, (w.waitSlot+1)%slots // a generator that is behind slows down for all alike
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
		t.queue(t.conn.SealMedia(w.payload[:], codec.AudioStream, t.voice.next(now)))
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
	received, _ := t.conn.ReceiveInto(w.payload[:], at, f.Frame) // a refused frame brings nothing
	if w.speech.hear(received.Media, at); received.Message != nil {
		t.take(at, *received.Message)
	}
	t.flush(at)
}

func (t *Terminal) take(at time.Time, m connection.Message) {
	switch {
	case m.Type == connection.Callback:
		t.callID, t.progress = m.CallID, Progress{CalledBack: true}
		t.conn.Send(connection.Message{Type: connection.Answer, CallID: t.callID, Formats: formats})
		t.answer(at)
	case m.CallID != t.callID || !t.progress.Ended.IsZero():
	case m.Type == connection.Proceeding:
		t.progress.Proceeding = at
	case m.Type == connection.Status:
		if t.progress.Status = m.State; m.State == connection.Waiting {
			t.progress.Waited = at
		}
	case m.Type == connection.Answer:
		t.answer(at)
	case m.Type == connection.End:
		t.end(at, m.Reason)
	}
}

func (t *Terminal) stopWaiting() {
	if t.endWait != nil {
		t.endWait()
		t.endWait = nil
	}
}

func (t *Terminal) answer(at time.Time) {
	t.stopWaiting()
	if t.progress.Answered = at; t.hush == nil {
		t.voice, t.hush = newVoice(), t.swarm.talkers.add(t)
	}
}

func (t *Terminal) end(at time.Time, why connection.Reason) {
	t.stopWaiting()
	if t.progress.Ended.IsZero() {
		t.progress.Ended, t.progress.Reason = at, why
	}
	if t.hush != nil {
		t.hush()
		t.voice, t.hush = nil, nil
	}
}
