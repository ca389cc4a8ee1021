package call

import (
	"bytes"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/callevent"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/sys/poll"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/internal/voip/rtpbridge"
	"github.com/emsvc/emsvc/sip"
)

// keyFrameInterval is the least time between two requests to the terminal for a video key frame.
const keyFrameInterval = time.Second

// lastSent is what the terminal has been told of a call, so that nothing is sent twice. A PSAP's queue may ring a thousand times.
type lastSent struct {
	ringing, held bool
	status        connection.State
	codecs        []codec.Codec
	keyFrame      time.Time
}

// psapSide passes what happens at the PSAP on to the terminal. The SIP agent and the
// media session call its methods, without the session's lock.
type psapSide struct{ call *call }

var _ interface {
	sip.Observer
	sip.RouteObserver
	sip.KeyObserver
	rtpbridge.Terminal
} = psapSide{}

var statusOf = map[sip.Progress]connection.State{
	sip.Queued:         connection.Queued,
	sip.Rerouting:      connection.Rerouting,
	sip.Retrying:       connection.Retrying,
	sip.Transferring:   connection.Transferring,
	sip.Transferred:    connection.Transferred,
	sip.TransferFailed: connection.TransferFailed,
}

func (p psapSide) Progress(step sip.Progress) {
	c := p.call
	c.withLock(func(time.Time) {
		if c.dialog != nil && (step == sip.Amended || step == sip.Transferred) {
			c.session.save()
		}
		if step == sip.Ringing || step == sip.Queued {
			c.sendRinging()
		}
		// Once every route has failed, the change from one route to the next is no news.
		status, concernsTerminal := statusOf[step]
		if concernsTerminal && (status != connection.Rerouting || c.sent.status != connection.Retrying) {
			c.sendStatus(status)
		}
	})
}

func (p psapSide) Trying(route sip.Route) {
	uri := route.String()
	p.call.session.observe(func(o callevent.Observer) { o.RouteTrying(p.call.incident, uri) })
}

func (p psapSide) Tried(problem string) {
	p.call.session.observe(func(o callevent.Observer) { o.RouteTried(p.call.incident, problem) })
}

// Changed follows a new offer or answer.
func (p psapSide) Changed() {
	c := p.call
	c.withLock(func(time.Time) {
		c.sendMediaState()
		c.text.flush()
		if c.dialog != nil {
			c.session.save()
		}
	})
}

// Media is on the path of every packet from the PSAP. It skips the work that follows a message.
func (p psapSide) Media(stream uint8, packet []byte) {
	c, s := p.call, p.call.session
	if s.tryLock() {
		defer s.unlock()
		c.sendMedia(time.Now(), stream, packet)
	} else if s.hasRoom(maxQueuedPackets) {
		kept := bytes.Clone(packet)
		s.post(func(now time.Time) { c.sendMedia(now, stream, kept) })
	}
}

func (p psapSide) Text(text string) {
	for _, part := range connection.SplitText(text) {
		p.forward(connection.Message{Type: connection.Text, Text: part})
	}
}

func (p psapSide) Message(text string) {
	p.forward(connection.Message{Type: connection.Text, Text: text, Whole: true})
}

func (p psapSide) Key(digit byte) {
	p.forward(connection.Message{Type: connection.Digits, Text: string(digit)})
}

func (p psapSide) WantKeyFrame() {
	c := p.call
	p.withoutWaiting(func(now time.Time) {
		if now.Sub(c.sent.keyFrame) >= keyFrameInterval {
			c.sent.keyFrame = now
			c.send(connection.Message{Type: connection.Status, State: connection.KeyFrame})
		}
	})
}

func (p psapSide) Stray() { p.call.session.Health.Count(health.StrayMedia) }

// forward sends the terminal a message, unless too many are waiting for it already.
func (p psapSide) forward(m connection.Message) {
	p.withoutWaiting(func(time.Time) {
		if p.call.session.conn.Queued() < maxQueuedMessages {
			p.call.send(m)
		}
	})
}

// withoutWaiting is for what the media loop brings.
func (p psapSide) withoutWaiting(do work) {
	p.call.session.tryOrPost(maxQueuedMessages, p.call.whileCurrent(do))
}

func (c *call) sendMedia(now time.Time, stream uint8, packet []byte) {
	switch s := c.session; {
	case s.call != c:
	case len(packet) <= connection.MaxMedia:
		buffer := poll.Borrow()
		defer buffer.Return()
		s.sendFrame(now, s.conn.SealMedia(buffer[:], stream, packet))
	default:
		s.conn.SendMedia(stream, packet)
		s.flush(now)
	}
}

func (c *call) sendRinging() {
	if c.state == dialling {
		c.enter(ringing)
	}
	if !c.sent.ringing {
		c.sent.ringing = true
		c.session.observe(func(o callevent.Observer) { o.Ringing(c.incident) })
		c.send(connection.Message{Type: connection.Ringing})
	}
}

func (c *call) sendStatus(status connection.State) {
	if c.sent.status != status {
		c.sent.status = status
		c.send(connection.Message{Type: connection.Status, State: status})
	}
}

// sendAnswer tells the terminal that the call is answered. For a callback, the terminal knows that already.
func (c *call) sendAnswer() {
	if c.kind != callbackCall {
		c.send(connection.Message{Type: connection.Answer, Formats: codec.Describe(c.sent.codecs...)})
	}
	if c.media != nil {
		c.sendMediaState()
	}
}

// sendMediaState tells the terminal what has changed about the codecs and about being on hold.
func (c *call) sendMediaState() {
	agreed := c.media.State()
	if !slices.Equal(agreed.Codecs, c.sent.codecs) {
		c.sent.codecs = agreed.Codecs
		c.send(connection.Message{Type: connection.Media, Formats: codec.Describe(agreed.Codecs...)})
	}
	if !c.isAnswered() || agreed.Held == c.sent.held {
		return
	}
	c.sent.held = agreed.Held
	if agreed.Held {
		c.sendStatus(connection.Held)
	} else {
		c.sendStatus(connection.Resumed)
	}
}
