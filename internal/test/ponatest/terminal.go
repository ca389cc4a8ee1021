package ponatest

import (
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

const terminalPingInterval = 500 * time.Millisecond

var (
	formats = codec.Describe(codec.MuLaw.Codec(), codec.Text)
	speech  = []byte("speech")
)

// Terminal is a caller's device. It follows docs/reference/protocol.md as package terminal does, but only where a scenario tells it to go.
type Terminal struct {
	device

	// The device's lock guards these.
	lastID uint32
	// reminder is what tells a restarted PONA of the call in progress. It is nil if there is no call.
	reminder *connection.Message
	talking  bool
	heard    int
	pinged   time.Time
}

// Terminal plugs a new terminal into the port of a room.
func (r *Relay) Terminal(room uint16) *Terminal {
	s, t := r.site, new(Terminal)
	n := locked(&s.mu, func() int { return len(s.devices) })
	t.start(s, chain.MAC{2, 0, 0, 2, byte(n >> 8), byte(n)}, t)
	t.attach(r, room)
	return t
}

// MAC returns the terminal's address.
func (t *Terminal) MAC() chain.MAC { return t.mac }

// Move plugs the terminal into another port. An idle terminal does not tell the PONA.
func (t *Terminal) Move(r *Relay, room uint16) { t.attach(r, room) }

// Unplug cuts the terminal off.
func (t *Terminal) Unplug() { t.attach(nil, 0) }

// Restart makes the terminal forget everything but its keys, as a new process would.
func (t *Terminal) Restart() {
	at := t.attachment()
	t.do(func() { t.conn, t.reminder, t.talking = connection.Redial(t.conn.Keys()), nil, false })
	t.attach(at.relay, at.port)
}

// Dial starts a call to a number or a service.
func (t *Terminal) Dial(target string) {
	t.Request(connection.Message{Type: connection.Call, Target: target, Formats: formats})
}

// Request starts a call or a text with a message of the scenario's own, and gives it a new call ID.
func (t *Terminal) Request(m connection.Message) {
	t.do(func() {
		t.lastID++
		m.CallID = t.lastID
		t.reminder, t.talking = &m, false
		t.conn.Send(m)
	})
}

// Answer waits for a callback, and answers it.
func (t *Terminal) Answer() {
	t.site.T.Helper()
	id := t.Await(connection.Callback).CallID
	t.do(func() {
		t.reminder, t.talking = &connection.Message{Type: connection.Answer, CallID: id, Formats: formats}, true
		t.conn.Send(*t.reminder)
	})
}

// SendInCall sends a message within the call in progress.
func (t *Terminal) SendInCall(m connection.Message) {
	t.do(func() {
		m.CallID = t.reminder.CallID
		t.conn.Send(m)
	})
}

// HangUp ends the call, or declines a callback that is ringing.
func (t *Terminal) HangUp() {
	t.SendInCall(connection.Message{Type: connection.End})
	t.do(func() { t.reminder, t.talking = nil, false })
}

// Heard returns how many packets of speech have reached the terminal.
func (t *Terminal) Heard() int { return locked(&t.mu, func() int { return t.heard }) }

func (t *Terminal) received(got connection.Received) {
	m := got.Message
	switch {
	case got.Media != nil:
		t.heard++
	case got.Restarted && t.reminder != nil:
		t.conn.Send(*t.reminder)
	case m == nil:
	case m.Type == connection.Callback:
		t.reminder, t.talking = &connection.Message{Type: connection.Ringing, CallID: m.CallID}, false
		t.conn.Send(*t.reminder)
	case t.reminder == nil || m.CallID != t.reminder.CallID:
	case m.Type == connection.Answer:
		t.talking = true
	case m.Type == connection.End:
		t.reminder, t.talking = nil, false
	}
}

func (t *Terminal) ticked() {
	if t.talking {
		t.conn.SendMedia(codec.AudioStream, speech)
	}
	if t.reminder != nil && time.Since(t.pinged) >= terminalPingInterval {
		t.pinged = time.Now()
		t.conn.Ping()
	}
}

// Connect makes an emergency call that the PSAP answers, and waits for speech in both directions.
func (t *Terminal) Connect() *Call {
	t.site.T.Helper()
	t.Dial("112")
	call := t.site.PSAP.AwaitCall()
	call.Answer()
	t.Await(connection.Answer)
	t.ExpectSpeech(call)
	return call
}

// ExpectSpeech waits until further speech has passed between the terminal and the PSAP, in both directions.
func (t *Terminal) ExpectSpeech(call *Call) {
	t.site.T.Helper()
	const packets = 3
	down, up := t.Heard(), call.Heard()
	t.site.Await("speech passes both ways", func() bool { return t.Heard() >= down+packets && call.Heard() >= up+packets })
}
