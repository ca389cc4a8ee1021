package terminal

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
)

// A call that its PONA has no room for keeps its place there, and meanwhile sends a scout each way. Relays
// take a scout's frames to another PONA if they can. The call moves only once one has said that it has room.

const scoutInterval = time.Second

// crowded is the state of a call that waits for room.
type crowded struct {
	mark   chain.Mark // of the PONA; zero unless it is full
	scouts []*line
	asked  time.Time
}

func (p *phone) scout(now time.Time, c *call) {
	if c.mark == 0 {
		return
	}
	if now.Sub(c.asked) >= scoutInterval {
		c.asked = now
		ways := []way{c.line.way}
		for _, o := range p.finder.others(now, c.line) {
			if o.SiteKey == c.line.siteKey { // a stranger's promise of room must not draw a call away
				ways = append(ways, o.way)
			}
		}
		c.sendScouts(now, ways)
	}
	for _, l := range c.scouts {
		p.flush(now, l)
	}
}

// sendScouts asks again on the lines that it has, since a new one costs its PONA a key exchange.
func (c *call) sendScouts(now time.Time, ways []way) {
	var scouts []*line
	for _, w := range ways {
		var l *line
		if at := slices.IndexFunc(c.scouts, func(l *line) bool { return l.way.through(w.ifindex, w.nextHop) }); at >= 0 {
			l = c.scouts[at]
		} else if l = newLine(now, c.line.siteKey); l == nil {
			continue
		}
		l.avoid = c.mark
		l.attach(now, w)
		l.conn.Abandon()
		l.conn.Send(connection.Message{Type: connection.AskRoom, CallID: c.id})
		scouts = append(scouts, l)
	}
	c.scouts = scouts
}

// hearScouts moves the call to the line of a scout that has found room.
func (p *phone) hearScouts(now time.Time, c *call, f chain.Frame) {
	at := slices.IndexFunc(c.scouts, func(l *line) bool { return l.conn.Keys().ID() == f.Connection })
	if at < 0 {
		return
	}
	l := c.scouts[at]
	received, _ := l.conn.Receive(now, f) // what is refused brings nothing
	if m := received.Message; m == nil || m.Type != connection.Room || m.Mark == c.mark {
		return
	}
	left := c.line
	left.expires = now.Add(testWindow) // no PSAP has heard of it
	p.output.saves = append(p.output.saves, left.saved())
	c.tried = slices.DeleteFunc(c.tried, func(l *line) bool { return l == left })
	p.keepLine(c, l)
	p.changeLine(now, c, l, l.way)
	p.emit(now, Event{Kind: Status, Status: connection.Rerouting.String()})
}
