package terminal

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
)

const (
	// lostAfter is the silence that ends a call which has once reached a PONA.
	lostAfter = 30 * time.Second
	// otherSiteAfter is the silence after which such a call may be made again at another site.
	otherSiteAfter = 5 * time.Second
)

// watchCall keeps a working path under the call, and ends a call that has had none for lostAfter.
func (p *phone) watchCall(now time.Time, c *call) {
	old := c.line
	needsPath := old == nil || old.watch(now, true)
	reached := old != nil && !old.conn.Heard().IsZero()
	if reached && !old.attached.IsZero() {
		c.monitorPath(now)
	}
	justMoved := old != nil && old.attached.Equal(now)
	if !needsPath || justMoved {
		return
	}
	if reached && now.Sub(c.lastHeard()) > lostAfter {
		p.endCall(now, Lost, connection.Lost)
		return
	}
	interval := fastSolicit
	if now.Sub(c.started) > idleSolicit && !reached {
		interval = slowSolicit
	}
	p.finder.solicit(now, interval, &p.output)
	anySite := c.request != nil && (!reached || now.Sub(old.conn.Echoed()) > otherSiteAfter)
	w, ok := p.finder.next(now, nil, func(w path) bool { return anySite || old.fits(w) })
	if !ok {
		return
	}
	if old == nil || anySite && w.SiteKey != old.siteKey {
		p.changeSite(now, c, w)
		return
	}
	old.attach(now, w)
	c.monitor.check = pathCheck{}
	old.watch(now, true)
}

// changeSite makes the call at the site that a path leads to. If the call has tried that site, it uses the same line again.
func (p *phone) changeSite(now time.Time, c *call, w path) {
	at := slices.IndexFunc(c.tried, func(l *line) bool { return l.siteKey == w.SiteKey && slices.Contains(p.lines, l) })
	if at >= 0 {
		c.changeLine(now, c.tried[at], w)
	} else if l := newLine(now, w.SiteKey); l != nil {
		p.addCallLine(c, l)
		c.changeLine(now, l, w)
	}
}

// moveToFreePONA moves a waiting call to the line on which a capacity probe has found a free call slot.
func (p *phone) moveToFreePONA(now time.Time, c *call, l *line) {
	old := c.line
	old.expires = now.Add(testWindow) // No PSAP knows the old line, so no callback can come on it.
	p.output.save(old.snapshot())
	c.tried = slices.DeleteFunc(c.tried, func(l *line) bool { return l == old })
	p.addCallLine(c, l)
	c.changeLine(now, l, l.path)
	p.output.emit(now, Event{Kind: Status, Status: connection.Rerouting.String()})
}

// addCallLine adds a line that the call is about to use, and saves it for the callback.
func (p *phone) addCallLine(c *call, l *line) {
	p.addLine(l)
	p.output.save(l.snapshot())
	c.tried = append(c.tried, l)
}

// relink takes the interfaces that have a link now. A path whose link has been down, if only for a moment, is given up.
func (p *phone) relink(now time.Time, interfaces []netInterface) {
	f := &p.finder
	if slices.Equal(interfaces, f.interfaces) {
		return
	}
	f.interfaces = interfaces
	f.solicitSoon(now)
	f.offers = slices.DeleteFunc(f.offers, func(o *receivedOffer) bool { return !f.refresh(&o.path) })
	if c := p.call; c != nil && !f.refresh(&c.monitor.check.other) {
		c.monitor.check.answered = time.Time{}
	}
	for _, l := range p.lines {
		if !f.refresh(&l.path) {
			l.attached = time.Time{}
		}
		p.wake(now, l)
	}
}

// wake makes a line ping its PONA at once. An idle line also takes the best path that is offered now, unless the pong comes first.
func (p *phone) wake(now time.Time, l *line) {
	l.woken, l.pinged = now, time.Time{}
	if p.inCall(l) {
		return
	}
	l.unansweredSince = time.Time{}
	p.finder.solicitSoon(now)
	if p.call == nil { // a call keeps the offers fresh, and needs them
		p.finder.offers = nil
	}
}
