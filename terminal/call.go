package terminal

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

// call is a call or a callback.
type call struct {
	id      uint32
	started time.Time
	request *connection.Message // nil for a callback
	line    *line               // nil until a node has offered
	tried   []*line
	proven  way // the last to carry an answer
	doubt   doubt
	crowded
	test bool

	reported whereabouts // to the PONA

	told    map[Kind]bool
	codecs  []codec.Codec        // that are agreed; none until the other side listens
	said    []connection.Message // before the answer
	encoder *codec.Encoder
	decoder codec.Decoder
	screen  codec.VideoDecoder
}

func (c *call) ringing() bool { return c.request == nil && !c.told[Answered] }

// heard is when any PONA that the call has tried was last heard.
func (c *call) heard() time.Time {
	last := c.line.conn.Heard()
	for _, l := range c.tried {
		if l.conn.Heard().After(last) {
			last = l.conn.Heard()
		}
	}
	return last
}

// leave tells the PONA that the call is over. Last words go first, but a set-up that still waits must not.
func (c *call) leave(reason connection.Reason) {
	if !c.told[Answered] || reason != connection.HungUp {
		c.line.conn.Abandon()
	}
	c.line.conn.Send(connection.Message{Type: connection.End, CallID: c.id, Reason: reason})
}

func (p *phone) begin(now time.Time, id uint32) *call {
	p.call = &call{id: id, started: now, told: map[Kind]bool{}, encoder: codec.NewEncoder()}
	return p.call
}

// tell reports each kind of event once in a call, however often it is redialled.
func (p *phone) tell(now time.Time, event Event) {
	if !p.call.told[event.Kind] {
		p.call.told[event.Kind] = true
		p.emit(now, event)
	}
}

func (p *phone) emit(now time.Time, event Event) {
	event.Time = now
	p.output.events = append(p.output.events, event)
}

func (p *phone) dial(now time.Time, request connection.Message) error {
	if p.call != nil {
		return ErrBusy
	}
	if request.Type == connection.Call {
		request.Formats = codec.Describe(p.codecs...)
	}
	p.begin(now, request.CallID).request = &request
	p.finder.forgetTries()
	return nil
}

func (p *phone) answer(now time.Time) {
	if c := p.call; c != nil && c.ringing() {
		c.codecs = []codec.Codec{codec.MuLaw.Codec()} // until the PONA says better
		c.line.conn.Send(connection.Message{Type: connection.Answer, CallID: c.id, Formats: codec.Describe(p.codecs...)})
		p.tell(now, Event{Kind: Answered})
	}
}

func (p *phone) hangup(now time.Time) {
	if p.call != nil {
		p.end(now, HungUp, connection.HungUp)
	}
}

func (p *phone) end(now time.Time, why Reason, toPONA connection.Reason) {
	if p.call.line != nil {
		p.call.leave(toPONA)
	}
	p.ended(now, why)
}

func (p *phone) ended(now time.Time, why Reason) {
	if l := p.call.line; l != nil {
		l.expires = now.Add(l.window)
		p.output.saves = append(p.output.saves, l.saved())
	}
	p.tell(now, Event{Kind: Ended, Reason: why})
	p.call = nil
}

func (p *phone) handle(now time.Time, l *line, received connection.Received) {
	c := p.call
	if !p.inCall(l) {
		c = nil
	}
	switch m := received.Message; {
	case m != nil && m.Type == connection.Callback:
		p.ring(now, l, *m)
	case m != nil && m.Type == connection.Text: // it may come outside a call, or just after one
		p.emit(now, Event{Kind: Text, Text: strings.ToValidUTF8(m.Text, "\uFFFD"), Whole: m.Whole})
	case c == nil:
	case received.Restarted:
		p.remind(now, c)
	case received.Media != nil && !c.ringing():
		p.hear(c, received.Stream, received.Media)
	case m != nil && m.CallID == c.id:
		p.progress(now, c, *m)
	}
}

// remind tells a PONA that has restarted, or taken over, where the call stands. The media goes on as it was.
func (p *phone) remind(now time.Time, c *call) {
	switch {
	case c.request != nil:
		p.redial(now, c)
	case c.ringing():
		c.line.conn.Send(connection.Message{Type: connection.Ringing, CallID: c.id})
	default:
		c.reported = whereabouts{}
		// A PONA that has no record of the callback calls the PSAP in its place.
		c.line.conn.Send(connection.Message{Type: connection.Answer, CallID: c.id, Formats: codec.Describe(p.codecs...), Target: c.line.target, Number: c.line.number})
	}
}

var reasons = map[connection.Reason]Reason{
	connection.HungUp: RemoteHungUp, connection.Unreachable: Unreachable, connection.Delivered: Delivered, connection.Busy: Displaced,
}

func (p *phone) progress(now time.Time, c *call, m connection.Message) {
	switch {
	case m.Type == connection.End:
		p.ended(now, cmp.Or(reasons[m.Reason], Lost))
	case m.Type == connection.Media && !c.ringing():
		p.agree(now, c, m.Formats)
	case m.Type == connection.Digits:
		p.emit(now, Event{Kind: Digits, Text: strings.ToValidUTF8(m.Text, "")})
	case m.Type == connection.Status && m.State == connection.KeyFrame:
		p.emit(now, Event{Kind: KeyFrame})
	case m.Type == connection.Status && m.State.String() != "":
		if m.State == connection.Waiting && c.request != nil && !c.told[Answered] {
			c.mark = m.Mark
		}
		p.emit(now, Event{Kind: Status, Status: m.State.String()})
	case c.request == nil:
	case m.Type == connection.Proceeding:
		e := Event{Kind: Calling, Service: serviceURN(m.Target), Interface: c.line.way.name, Node: c.line.way.Node, Location: m.Place, PSAP: m.PSAP}
		if e.Test = strings.HasPrefix(e.Service, "urn:service:test."); e.Test {
			c.test, c.line.window = true, testWindow
			e.Warnings = slices.Collect(strings.FieldsFuncSeq(m.Text, func(r rune) bool { return r == '\n' }))
		}
		c.crowded = crowded{}
		c.line.setWindow(m.Window)
		p.tell(now, e)
	case m.Type == connection.Ringing:
		p.tell(now, Event{Kind: Ringing})
	case m.Type == connection.Answer:
		p.agree(now, c, m.Formats)
		p.tell(now, c.agreement(Answered))
		for _, said := range c.said {
			c.line.conn.Send(said)
		}
		c.said = nil
	}
}

// serviceURN keeps what a network, which may be a false one, sent from passing for anything else on a screen.
func serviceURN(text string) string {
	if len(text) > 64 || strings.Trim(text, "abcdefghijklmnopqrstuvwxyz0123456789:.-") != "" {
		return "urn:service:sos"
	}
	return text
}

func (p *phone) ring(now time.Time, l *line, m connection.Message) {
	switch {
	case p.inCall(l) && p.call.id == m.CallID:
		return
	case p.inCall(l):
		p.ended(now, Lost) // the PONA has no other call on this line
	case p.call != nil:
		l.conn.Send(connection.Message{Type: connection.End, CallID: m.CallID, Reason: connection.Busy})
		return
	}
	c := p.begin(now, m.CallID)
	c.line, c.proven, l.hurried = l, l.way, false
	l.setWindow(m.Window)
	l.conn.Send(connection.Message{Type: connection.Ringing, CallID: c.id})
	p.tell(now, Event{Kind: Callback})
}
