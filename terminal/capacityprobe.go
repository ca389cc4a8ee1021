package terminal

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
)

const capacityProbeInterval = time.Second

// capacityProbe looks for another PONA while the call's own has no free call slot. The call keeps its queue position,
// and meanwhile asks over each path whether there is room. Relays take these frames to another PONA if they can.
// The call moves only once a PONA has answered that it has room.
type capacityProbe struct {
	fullPONA chain.Mark // zero unless the call is waiting for a slot
	lines    []*line    // one for each path that is probed
	lastSent time.Time
}

func (p *capacityProbe) advance(now time.Time, c *call) {
	if p.fullPONA == 0 {
		return
	}
	if now.Sub(p.lastSent) >= capacityProbeInterval {
		p.lastSent = now
		paths := []path{c.line.path}
		for _, o := range c.finder.others(now, c.line) {
			if o.SiteKey == c.line.siteKey { // another site must not draw the call away by claiming to have room
				paths = append(paths, o.path)
			}
		}
		p.send(now, c, paths)
	}
	for _, l := range p.lines {
		l.flush(now, c.out)
	}
}

// send asks for room over each path. It reuses the lines that it has, since a new line costs the PONA a key exchange.
func (p *capacityProbe) send(now time.Time, c *call, paths []path) {
	var lines []*line
	for _, w := range paths {
		var l *line
		if at := slices.IndexFunc(p.lines, func(l *line) bool { return l.path.through(w.ifindex, w.nextHop) }); at >= 0 {
			l = p.lines[at]
		} else {
			l = newLine(now, c.line.siteKey)
		}
		if l == nil {
			continue
		}
		l.avoid = p.fullPONA
		l.attach(now, w)
		l.conn.Abandon()
		l.conn.Send(connection.Message{Type: connection.AskRoom, CallID: c.id})
		lines = append(lines, l)
	}
	p.lines = lines
}

// receive returns the line on which a frame says that another PONA has room. For any other frame it returns nil.
func (p *capacityProbe) receive(now time.Time, f chain.Frame) *line {
	at := slices.IndexFunc(p.lines, func(l *line) bool { return l.conn.Keys().ID() == f.Connection })
	if at < 0 {
		return nil
	}
	received, _ := p.lines[at].conn.Receive(now, f) // a rejected frame has no message
	if m := received.Message; m == nil || m.Type != connection.Room || m.Mark == p.fullPONA {
		return nil
	}
	return p.lines[at]
}
