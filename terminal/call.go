package terminal

import (
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

// call is the signalling and the media of one call or callback.
type call struct {
	// These belong to the phone.
	finder *pathFinder
	inputs *locationInputs
	out    *output

	id      uint32
	started time.Time
	request *connection.Message // the set-up; nil for a callback
	test    bool                // the PONA has said that the call is a test
	emitted map[Kind]bool       // by emitOnce

	line       *line   // nil until a node has offered
	tried      []*line // one for each site that the call has been made at
	provenPath path    // the last to carry an answer
	monitor    pathMonitor
	capacity   capacityProbe
	reported   reportedLocation // as last sent to the PONA

	codecs       []codec.Codec        // that are agreed; none until the other side listens
	heldMessages []connection.Message // text and DTMF that wait for the answer
	encoder      *codec.Encoder
	decoder      codec.Decoder
	videoDecoder codec.VideoDecoder
}

// ringing reports whether this is a callback that has not been answered yet.
func (c *call) ringing() bool { return c.request == nil && !c.emitted[Answered] }

// lastHeard returns when a frame last came from any PONA that the call has tried.
func (c *call) lastHeard() time.Time {
	last := c.line.conn.Heard()
	for _, l := range c.tried {
		if l.conn.Heard().After(last) {
			last = l.conn.Heard()
		}
	}
	return last
}

// emitOnce reports each kind of event once in a call, however often the set-up is sent again.
func (c *call) emitOnce(now time.Time, event Event) {
	if !c.emitted[event.Kind] {
		c.emitted[event.Kind] = true
		c.out.emit(now, event)
	}
}

// sendEnd tells the PONA that the call is over. When the caller hangs up an answered call, queued text is still
// delivered first. Otherwise the queue is dropped, because a set-up that is still in it would place the call.
func (c *call) sendEnd(reason connection.Reason) {
	if !c.emitted[Answered] || reason != connection.HungUp {
		c.line.conn.Abandon()
	}
	c.line.conn.Send(connection.Message{Type: connection.End, CallID: c.id, Reason: reason})
}

// changeLine ends the call on its present line, if it has one, and sets it up on another.
func (c *call) changeLine(now time.Time, l *line, w path) {
	if c.line != nil {
		c.sendEnd(connection.Lost)
	}
	c.line, c.codecs = l, nil
	c.monitor, c.capacity = pathMonitor{}, capacityProbe{}
	l.conn.Abandon()
	l.attach(now, w)
	c.sendSetUp(now)
}

// resendState sends the call's state to a PONA that has restarted or taken over. The media goes on as it was.
func (c *call) resendState(now time.Time, supported []codec.Codec) {
	switch {
	case c.request != nil:
		c.sendSetUp(now)
	case c.ringing():
		c.line.conn.Send(connection.Message{Type: connection.Ringing, CallID: c.id})
	default:
		c.reported = reportedLocation{}
		// With the target and the number, a PONA that has no record of the callback can call the PSAP instead.
		c.line.conn.Send(connection.Message{
			Type: connection.Answer, CallID: c.id, Formats: codec.Describe(supported...), Target: c.line.target, Number: c.line.number,
		})
	}
}

// handleMessage acts on a message from the PONA about this call, other than its end.
func (c *call) handleMessage(now time.Time, m connection.Message) {
	switch {
	case m.Type == connection.Media && !c.ringing():
		c.setFormats(now, m.Formats)
	case m.Type == connection.Digits:
		c.out.emit(now, Event{Kind: Digits, Text: strings.ToValidUTF8(m.Text, "")})
	case m.Type == connection.Status && m.State == connection.KeyFrame:
		c.out.emit(now, Event{Kind: KeyFrame})
	case m.Type == connection.Status && m.State.String() != "":
		if m.State == connection.Waiting && c.request != nil && !c.emitted[Answered] {
			c.capacity.fullPONA = m.Mark
		}
		c.out.emit(now, Event{Kind: Status, Status: m.State.String()})
	case c.request == nil: // The remaining messages do not apply to a callback.
	case m.Type == connection.Proceeding:
		c.handleProceeding(now, m)
	case m.Type == connection.Ringing:
		c.emitOnce(now, Event{Kind: Ringing})
	case m.Type == connection.Answer:
		c.setFormats(now, m.Formats)
		c.emitOnce(now, c.mediaEvent(Answered))
		for _, held := range c.heldMessages {
			c.line.conn.Send(held)
		}
		c.heldMessages = nil
	}
}

func (c *call) handleProceeding(now time.Time, m connection.Message) {
	e := Event{Kind: Calling, Service: serviceURN(m.Target), Interface: c.line.path.name, Node: c.line.path.Node, Location: m.Place, PSAP: m.PSAP}
	e.Test = strings.HasPrefix(e.Service, "urn:service:test.")
	if e.Test {
		c.test, c.line.window = true, testWindow
		e.Warnings = slices.Collect(strings.FieldsFuncSeq(m.Text, func(r rune) bool { return r == '\n' }))
	}
	c.capacity = capacityProbe{}
	c.line.setWindow(m.Window)
	c.emitOnce(now, e)
}

// serviceURN returns text if it has the form of a service URN, and otherwise urn:service:sos.
// The text is shown to the caller, and a rogue network must not be able to show anything else.
func serviceURN(text string) string {
	if len(text) > 64 || strings.Trim(text, "abcdefghijklmnopqrstuvwxyz0123456789:.-") != "" {
		return "urn:service:sos"
	}
	return text
}
