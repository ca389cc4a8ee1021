package terminal

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

const (
	// assumedWindow is the callback window until the PONA has named its own.
	assumedWindow = 3 * time.Hour
	maxWindow     = 7 * 24 * time.Hour
	// testWindow only lets a test's hang-up get through, since a test is never called back.
	testWindow = 2 * time.Second
	maxLines   = 16
)

// phone is a terminal's protocol logic. It has no sockets and no clock: frames and the time go in, and an output comes out.
// It owns the lines, starts and ends the call, and passes each frame to the part that it is for.
type phone struct {
	codecs []codec.Codec // that the terminal supports

	finder  pathFinder
	inputs  locationInputs
	alerts  alertReceiver
	queries []*serviceQuery
	lines   []*line
	call    *call // nil between calls
	output  output
}

func newPhone(pinnedKey *sitekey.Key, codecs []codec.Codec) phone {
	return phone{codecs: codecs, finder: pathFinder{pinnedKey: pinnedKey}, alerts: newAlertReceiver(pinnedKey)}
}

// advance does what is due, and returns the output of this step and of the steps since the last advance.
func (p *phone) advance(now time.Time) output {
	p.lines = slices.DeleteFunc(p.lines, func(l *line) bool {
		expired := now.After(l.expires) && !p.inCall(l)
		if expired {
			p.output.save(savedConnection{Keys: l.conn.Keys()})
		}
		return expired
	})
	if c := p.call; c != nil {
		p.watchCall(now, c)
	}
	if c := p.call; c != nil { // watchCall may have ended it
		c.reportLocation(now)
		c.capacity.advance(now, c)
	}
	for _, l := range p.lines {
		if l.pages.takeDue(now) {
			p.wake(now, l)
		}
		if !p.inCall(l) {
			l.watchIdle(now, &p.finder, &p.output)
		}
		l.flush(now, &p.output)
	}
	p.alerts.advance(now, &p.finder, &p.output)
	for _, q := range p.queries {
		q.advance(now, &p.finder, &p.output)
	}
	out := p.output
	p.output = output{}
	return out
}

// nextAdvance returns how soon the phone must be advanced again. While speech arrives, each packet advances it.
func (p *phone) nextAdvance(now time.Time) time.Duration {
	c := p.call
	callBusy := c != nil && (c.codecs == nil || c.monitor.checking() || c.line.attached.IsZero())
	lineBusy := func(l *line) bool { return l.conn.Pending() || l.searchingFast || l.pages.waiting }
	switch {
	case callBusy, slices.ContainsFunc(p.lines, lineBusy), p.alerts.listener.Busy(), len(p.queries) > 0:
		return busyTick
	case p.receivingSpeech():
		return max(c.monitor.lastSpeech.Add(speechGap).Sub(now), time.Millisecond)
	case c != nil:
		return talkTick
	}
	return idleTick
}

// receivingSpeech reports whether speech is arriving, which shows that the link is up.
func (p *phone) receivingSpeech() bool { return p.call != nil && !p.call.monitor.lastSpeech.IsZero() }

func (p *phone) inCall(l *line) bool { return p.call != nil && p.call.line == l }

// inUse returns the ifindex that the call uses, or 0, and whether there is a call.
func (p *phone) inUse() (ifindex int, inCall bool) {
	if p.call != nil && p.call.line != nil {
		ifindex = p.call.line.path.ifindex
	}
	return ifindex, p.call != nil
}

// resume adds a line for a saved connection, to wait for its callback.
func (p *phone) resume(s savedConnection) {
	p.addLine(&line{conn: connection.Redial(s.Keys), siteKey: s.SiteKey, window: assumedWindow, expires: s.Expires, avoid: s.Avoid})
}

// addLine adds a line. If there are too many, it expires the line whose callback window would close first.
func (p *phone) addLine(l *line) {
	p.lines = append(p.lines, l)
	if len(p.lines) > maxLines {
		first := slices.MinFunc(p.lines, func(a, b *line) int { return a.expires.Compare(b.expires) })
		first.expires = time.Time{}
	}
}

func (p *phone) receive(now time.Time, ifindex int, f ether.Frame) {
	if _, ours := p.finder.netInterface(ifindex); ours && f.Kind == chain.Link {
		p.receiveLinkFrame(now, ifindex, f)
	}
	if f.Kind != chain.Down {
		return
	}
	for _, q := range p.queries {
		q.receive(now, f.Frame)
	}
	for _, l := range p.lines {
		if f.Connection == l.conn.Keys().ID() && !l.attached.IsZero() {
			received, err := l.conn.Receive(now, f.Frame) // a rejected frame has no message and no media
			if err == nil && p.inCall(l) {
				p.call.notePath(now, ifindex, f.Source, received)
			}
			p.dispatch(now, l, received)
		}
	}
	if c := p.call; c != nil {
		if l := c.capacity.receive(now, f.Frame); l != nil {
			p.moveToFreePONA(now, c, l)
		}
	}
}

func (p *phone) receiveLinkFrame(now time.Time, ifindex int, f ether.Frame) {
	message, _ := link.Decode(f.Payload) // a malformed message is nil
	switch m := message.(type) {
	case link.Offer:
		if f.Connection == p.finder.token && f.Source.Unicast() && p.finder.checkPinnedKey(&m) {
			p.finder.addOffer(now, ifindex, f.Source, m)
		}
	case link.Page:
		for _, l := range p.lines {
			l.receivePage(m)
		}
	case link.Notice, link.Cookie, link.Piece:
		p.alerts.receive(now, ifindex, f, m)
	}
}

// dispatch acts on what a line has received from its PONA.
func (p *phone) dispatch(now time.Time, l *line, received connection.Received) {
	c, m := p.call, received.Message
	switch {
	case m != nil && m.Type == connection.Callback:
		p.ring(now, l, *m)
	case m != nil && m.Type == connection.Text: // it may come outside a call, or just after one
		p.output.emit(now, Event{Kind: Text, Text: strings.ToValidUTF8(m.Text, "\uFFFD"), Whole: m.Whole})
	case !p.inCall(l):
	case received.Restarted:
		c.resendState(now, p.codecs)
	case received.Media != nil && !c.ringing():
		c.receiveMedia(received.Stream, received.Media)
	case m == nil || m.CallID != c.id:
	case m.Type == connection.End:
		p.finishCall(now, cmp.Or(reasons[m.Reason], Lost))
	default:
		c.handleMessage(now, *m)
	}
}

var reasons = map[connection.Reason]Reason{
	connection.HungUp: RemoteHungUp, connection.Unreachable: Unreachable, connection.Delivered: Delivered, connection.Busy: Displaced,
}

func (p *phone) beginCall(now time.Time, id uint32) *call {
	p.call = &call{
		id: id, started: now, emitted: map[Kind]bool{}, encoder: codec.NewEncoder(),
		finder: &p.finder, inputs: &p.inputs, out: &p.output,
	}
	return p.call
}

func (p *phone) dial(now time.Time, request connection.Message) error {
	if p.call != nil {
		return ErrBusy
	}
	if request.Type == connection.Call {
		request.Formats = codec.Describe(p.codecs...)
	}
	c := p.beginCall(now, request.CallID)
	c.request = &request
	p.finder.forgetTries()
	return nil
}

// ring starts a callback that has arrived on a line, or refuses it if another line has a call.
func (p *phone) ring(now time.Time, l *line, m connection.Message) {
	switch {
	case p.inCall(l) && p.call.id == m.CallID:
		return
	case p.inCall(l):
		p.finishCall(now, Lost) // the PONA no longer has the earlier call on this line
	case p.call != nil:
		l.conn.Send(connection.Message{Type: connection.End, CallID: m.CallID, Reason: connection.Busy})
		return
	}
	c := p.beginCall(now, m.CallID)
	c.line, c.provenPath = l, l.path
	l.searchingFast = false
	l.setWindow(m.Window)
	l.conn.Send(connection.Message{Type: connection.Ringing, CallID: c.id})
	c.emitOnce(now, Event{Kind: Callback})
}

func (p *phone) answer(now time.Time) {
	if c := p.call; c != nil && c.ringing() {
		c.codecs = []codec.Codec{codec.MuLaw.Codec()} // until the PONA sends the agreed formats
		c.line.conn.Send(connection.Message{Type: connection.Answer, CallID: c.id, Formats: codec.Describe(p.codecs...)})
		c.emitOnce(now, Event{Kind: Answered})
	}
}

func (p *phone) hangup(now time.Time) {
	if p.call != nil {
		p.endCall(now, HungUp, connection.HungUp)
	}
}

// endCall ends the call from this side, and tells the PONA.
func (p *phone) endCall(now time.Time, why Reason, toPONA connection.Reason) {
	if p.call.line != nil {
		p.call.sendEnd(toPONA)
	}
	p.finishCall(now, why)
}

// finishCall reports the end of the call, and starts its line's callback window.
func (p *phone) finishCall(now time.Time, why Reason) {
	if l := p.call.line; l != nil {
		l.expires = now.Add(l.window)
		p.output.save(l.snapshot())
	}
	p.call.emitOnce(now, Event{Kind: Ended, Reason: why})
	p.call = nil
}
