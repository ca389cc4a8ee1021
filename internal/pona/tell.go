package pona

import (
	"bytes"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/sys/poll"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/sip"
)

// A call is the [sip.Observer] and the [bridge.Terminal]: it tells the terminal what happens at the PSAP.

const (
	keyFrameInterval = time.Second
	// maxUnread messages may wait for a terminal. A PSAP's text beyond that is dropped, so that a hang-up never is.
	maxUnread = 1024
)

// told is what the terminal knows already. A queue may ring a thousand times.
type told struct {
	ringing, held bool
	status        connection.State
	codecs        []codec.Codec
	keyFrame      time.Time
	// What the PSAP knows.
	place   location.Location
	claim   location.Position
	grounds grounds
}

var states = map[sip.Progress]connection.State{
	sip.Queued: connection.Queued, sip.Rerouting: connection.Rerouting, sip.Retrying: connection.Retrying,
	sip.Transferring: connection.Transferring, sip.Transferred: connection.Transferred, sip.TransferFailed: connection.TransferFailed,
}

func (c *call) Progress(step sip.Progress) {
	c.act(func(time.Time) {
		if c.sip != nil && (step == sip.Amended || step == sip.Transferred) {
			c.peer.save()
		}
		if (step == sip.Ringing || step == sip.Queued) && !c.told.ringing {
			c.told.ringing = true
			c.recordRinging()
			c.send(connection.Message{Type: connection.Ringing})
		}
		if state, ok := states[step]; ok && (state != connection.Rerouting || c.told.status != connection.Retrying) {
			c.tellState(state)
		}
	})
}

func (c *call) tellState(state connection.State) {
	if c.told.status != state {
		c.told.status = state
		c.send(connection.Message{Type: connection.Status, State: state})
	}
}

func (c *call) Changed() {
	c.act(func(time.Time) {
		c.tellMedia()
		if c.flushText(false); c.sip != nil {
			c.peer.save()
		}
	})
}

func (c *call) tellMedia() {
	state := c.bridge.State()
	if !slices.Equal(state.Codecs, c.told.codecs) {
		c.told.codecs = state.Codecs
		c.send(connection.Message{Type: connection.Media, Formats: codec.Describe(state.Codecs...)})
	}
	if c.answered && state.Held != c.told.held {
		c.told.held = state.Held
		c.tellState(map[bool]connection.State{true: connection.Held, false: connection.Resumed}[state.Held])
	}
}

func (c *call) tellAnswer() {
	if c.rings == nil {
		c.send(connection.Message{Type: connection.Answer, Formats: codec.Describe(c.told.codecs...)})
	}
	if c.bridge != nil {
		c.tellMedia()
	}
}

// recap answers a terminal that has been elsewhere, and asks again for the call that it has.
func (c *call) recap() {
	if c.answered {
		c.tellAnswer()
	} else {
		c.send(connection.Message{Type: connection.Media, Formats: codec.Describe(c.told.codecs...)})
	}
}

func (c *call) Media(stream uint8, packet []byte) {
	p := c.peer
	switch {
	case p.enter():
		defer p.mu.Unlock()
		c.sendMedia(time.Now(), stream, packet)
	case !p.crowded(maxBacklog):
		kept := bytes.Clone(packet)
		p.later(func(now time.Time) { c.sendMedia(now, stream, kept) })
	}
}

func (c *call) sendMedia(now time.Time, stream uint8, packet []byte) {
	switch p := c.peer; {
	case p.call != c:
	case len(packet) <= connection.MaxMedia:
		buffer := poll.Borrow()
		defer buffer.Return()
		p.send(now, p.conn.SealMedia(buffer[:], stream, packet))
	default:
		p.conn.SendMedia(stream, packet)
		p.flush(now)
	}
}

// soon is [call.act] for what the bridge's loop brings, which must not wait.
func (c *call) soon(f func(now time.Time)) {
	p := c.peer
	ifCurrent := func(now time.Time) {
		if p.call == c {
			f(now)
		}
	}
	if p.enter() {
		p.actLocked(ifCurrent)
	} else if !p.crowded(maxUnread) {
		p.later(ifCurrent)
	}
}

func (c *call) pass(m connection.Message) {
	c.soon(func(time.Time) {
		if c.peer.conn.Queued() < maxUnread {
			c.send(m)
		}
	})
}

func (c *call) Text(text string) {
	for _, part := range connection.SplitText(text) {
		c.pass(connection.Message{Type: connection.Text, Text: part})
	}
}

func (c *call) Message(text string) {
	c.pass(connection.Message{Type: connection.Text, Text: text, Whole: true})
}

func (c *call) Key(digit byte) {
	c.pass(connection.Message{Type: connection.Digits, Text: string(digit)})
}

func (c *call) WantKeyFrame() {
	c.soon(func(now time.Time) {
		if now.Sub(c.told.keyFrame) >= keyFrameInterval {
			c.told.keyFrame = now
			c.send(connection.Message{Type: connection.Status, State: connection.KeyFrame})
		}
	})
}

func (c *call) Stray() { c.peer.pona.health.count(strayMedia) }
