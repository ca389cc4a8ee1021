package terminal

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/flood"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

const (
	// assumedWindow holds until the PONA has named its own.
	assumedWindow = 3 * time.Hour
	maxWindow     = 7 * 24 * time.Hour
	// testWindow is only for the hang-up to get through: nobody calls a test back.
	testWindow = 2 * time.Second
	maxLines   = 16
	// lostAfter is the silence that ends a call which a PONA once had.
	lostAfter = 30 * time.Second
	// otherSiteAfter is the silence after which such a call is made anew at another site.
	otherSiteAfter = 5 * time.Second
)

// phone is all of a terminal's logic. It has no sockets and no clock.
type phone struct {
	pinned *sitekey.Key
	codecs []codec.Codec

	finder finder
	around surroundings
	lines  []*line
	call   *call
	output output

	listening *flood.Listener
	questions []*question
}

type output struct {
	frames         []outgoing
	events         []Event
	audio          [][]int16
	packets, video [][]byte
	saves          []saved
	alerts         []alertChange
	manifests      *flood.Memory // to be stored
}

type outgoing struct {
	ifindex int
	ether.Frame
}

// pace is how soon the phone must be advanced again. While it talks, the speech does that.
func (p *phone) pace(now time.Time) time.Duration {
	busy := func(l *line) bool { return l.conn.Pending() || l.hurried || l.pages.waiting }
	switch c := p.call; {
	case c != nil && (c.codecs == nil || !c.doubt.since.IsZero() || c.line.attached.IsZero()), slices.ContainsFunc(p.lines, busy), p.listener().Busy(), len(p.questions) > 0:
		return busyTick
	case p.hearing():
		return max(c.doubt.spoken.Add(speechGap).Sub(now), time.Millisecond)
	case c != nil:
		return talkTick
	}
	return idleTick
}

// hearing reports whether speech is coming in, which shows that the link is there.
func (p *phone) hearing() bool { return p.call != nil && !p.call.doubt.spoken.IsZero() }

func (p *phone) resume(s saved) {
	p.addLine(&line{conn: connection.Redial(s.Keys), siteKey: s.SiteKey, window: assumedWindow, expires: s.Expires, avoid: s.Avoid})
}

// addLine makes room by dropping the line whose window would close first.
func (p *phone) addLine(l *line) {
	if p.lines = append(p.lines, l); len(p.lines) > maxLines {
		slices.MinFunc(p.lines, func(a, b *line) int { return a.expires.Compare(b.expires) }).expires = time.Time{}
	}
}

func (p *phone) receive(now time.Time, ifindex int, f ether.Frame) {
	if _, ours := p.finder.attachment(ifindex); ours && f.Kind == chain.Link {
		switch message, _ := link.Decode(f.Payload); m := message.(type) {
		case link.Offer:
			if f.Connection == p.finder.token && f.Source.Unicast() && p.pin(&m) {
				p.finder.hear(now, ifindex, f.Source, m)
			}
		case link.Page:
			p.hearPage(m)
		case link.Notice, link.Cookie, link.Piece:
			p.hearAlerts(now, ifindex, f, m)
		}
	}
	for _, q := range p.questions {
		q.receive(now, f.Frame)
	}
	for _, l := range p.lines {
		if f.Kind == chain.Down && f.Connection == l.conn.Keys().ID() && !l.attached.IsZero() {
			received, err := l.conn.Receive(now, f.Frame) // what is refused brings nothing
			if err == nil && p.inCall(l) {
				p.witness(now, p.call, ifindex, f.Source, received)
			}
			p.handle(now, l, received)
		}
	}
	if c := p.call; c != nil && f.Kind == chain.Down {
		p.hearScouts(now, c, f.Frame)
	}
}

// pin reports whether an offer may be the pinned site's. One with a later key may be, after a
// rotation. It is tried last, and with the pinned key, so that no other site can take the call.
func (p *phone) pin(offer *link.Offer) bool {
	if p.pinned == nil || *p.pinned == offer.SiteKey.Key {
		return true
	}
	offer.SiteKey, offer.Rank = sitekey.SealingKey{Number: offer.SiteKey.Number - 1, Key: *p.pinned}, link.NoRank
	return offer.SiteKey.Number >= sitekey.FirstKeyNumber
}

// advance does what is due, and returns all that has come of this and earlier steps.
func (p *phone) advance(now time.Time) output {
	p.lines = slices.DeleteFunc(p.lines, func(l *line) bool {
		over := now.After(l.expires) && !p.inCall(l)
		if over {
			p.output.saves = append(p.output.saves, saved{Keys: l.conn.Keys()})
		}
		return over
	})
	if c := p.call; c != nil {
		p.watchCall(now, c)
	}
	if c := p.call; c != nil {
		p.report(now, c)
		p.scout(now, c)
	}
	for _, l := range p.lines {
		if p.answerPage(now, l); !p.inCall(l) {
			p.watchIdle(now, l)
		}
		p.flush(now, l)
	}
	p.fetchAlerts(now)
	for _, q := range p.questions {
		p.ask(now, q)
	}
	out := p.output
	p.output = output{}
	return out
}

func (p *phone) flush(now time.Time, l *line) {
	for _, f := range l.conn.Flush(now) {
		if f.Avoid = l.avoid; !l.attached.IsZero() { // speech that waited for a way would come too late
			p.send(l.way, f)
		}
	}
}

func (p *phone) send(w way, f chain.Frame) {
	p.output.frames = append(p.output.frames, outgoing{w.ifindex, ether.Frame{Destination: w.nextHop, Source: w.address, Frame: f}})
}

// watchIdle keeps a way under a line that waits for a callback.
func (p *phone) watchIdle(now time.Time, l *line) {
	if l.hurried = false; !l.watch(now, false) {
		return
	}
	if l.asking.IsZero() {
		l.asking = now
	}
	interval := idleAsk
	if l.hurried = now.Sub(l.asking) < idleAsk; l.hurried {
		interval = firstAsk
	}
	p.solicit(now, interval)
	if w, ok := p.finder.next(now, l, l.fits); ok {
		l.attach(now, w)
		l.watch(now, false)
	}
}

func (p *phone) inCall(l *line) bool { return p.call != nil && p.call.line == l }

// watchCall keeps a way under the call, and ends a call that has long had none.
func (p *phone) watchCall(now time.Time, c *call) {
	old, silence := c.line, time.Duration(0)
	stranded := old == nil || old.watch(now, true)
	reached := old != nil && !old.conn.Heard().IsZero()
	if reached && !old.attached.IsZero() {
		p.inquire(now, c)
	}
	if !stranded || old != nil && old.attached.Equal(now) {
		return
	}
	if reached {
		silence = now.Sub(old.conn.Echoed())
	}
	if reached && now.Sub(c.heard()) > lostAfter {
		p.end(now, Lost, connection.Lost)
		return
	}
	interval := firstAsk
	if now.Sub(c.started) > idleAsk && !reached {
		interval = patientAsk
	}
	p.solicit(now, interval)
	anySite := c.request != nil && (!reached || silence > otherSiteAfter)
	w, ok := p.finder.next(now, nil, func(w way) bool { return anySite || old.fits(w) })
	if !ok {
		return
	}
	if old == nil || anySite && w.SiteKey != old.siteKey {
		p.changeSite(now, c, w)
	} else {
		c.line.attach(now, w)
		c.doubt.inquiry = inquiry{}
		c.line.watch(now, true)
	}
}

// changeSite makes the call on a line to a site, the same line as before if it has been there.
func (p *phone) changeSite(now time.Time, c *call, w way) {
	key := w.SiteKey
	at := slices.IndexFunc(c.tried, func(l *line) bool { return l.siteKey == key && slices.Contains(p.lines, l) })
	if at >= 0 {
		p.changeLine(now, c, c.tried[at], w)
	} else if l := newLine(now, key); l != nil {
		p.keepLine(c, l)
		p.changeLine(now, c, l, w)
	}
}

func (p *phone) keepLine(c *call, l *line) {
	p.addLine(l)
	p.output.saves, c.tried = append(p.output.saves, l.saved()), append(c.tried, l)
}

func (p *phone) changeLine(now time.Time, c *call, l *line, w way) {
	if c.line != nil {
		c.leave(connection.Lost)
	}
	c.line, c.codecs, c.doubt, c.crowded = l, nil, doubt{}, crowded{}
	l.conn.Abandon()
	l.attach(now, w)
	p.redial(now, c)
}

func (p *phone) solicit(now time.Time, interval time.Duration) {
	f := &p.finder
	if now.Sub(f.asked) < interval {
		return
	}
	if now.Sub(f.asked) > offerLife {
		f.token = chain.ConnectionID(rand.Uint64())
	}
	f.asked = now
	for _, a := range f.attachments {
		solicit := chain.Frame{Kind: chain.Link, Connection: f.token, Payload: link.Solicit{}.Encode()}
		p.output.frames = append(p.output.frames, outgoing{a.ifindex, ether.Frame{Destination: chain.Group(), Source: a.address, Frame: solicit}})
	}
}
