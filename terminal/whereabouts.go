package terminal

import (
	"cmp"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/sys/lldp"
	"github.com/emsvc/emsvc/location"
)

const (
	// sightLife keeps what was seen before a call out of it: the terminal may have roamed since.
	sightLife = 3 * time.Second
	// maxSetUpIDs leaves the usual set-up in one frame. Longer ids follow it.
	maxSetUpIDs = 128
)

// sight is what can be seen from one interface.
type sight struct {
	bssid, address string
	neighbour      lldp.ID
}

// surroundings are all that has been found out so far. Nothing waits for them.
type surroundings struct {
	sights   map[int]sight // by ifindex
	seen     time.Time
	position location.LCI
	proxied  *Proxied // nil unless the terminal speaks for a phone
}

// whereabouts are what a PONA is told.
type whereabouts struct {
	sight
	position location.LCI
	phone    connection.Phone
}

func (w whereabouts) in(m connection.Message) connection.Message {
	m.Position, m.BSSID, m.Address, m.Chassis, m.ChassisPort = w.position, w.bssid, w.address, w.neighbour.Chassis, w.neighbour.Port
	m.Phone = w.phone
	return m
}

func (p *phone) whereabouts(now time.Time, c *call) whereabouts {
	w := whereabouts{sight: c.reported.sight, position: p.around.position}
	if now.Sub(p.around.seen) < sightLife {
		w.sight = p.around.sights[c.line.way.ifindex]
	}
	if proxied := p.around.proxied; proxied != nil {
		w.phone, w.address = proxied.Phone, cmp.Or(w.address, proxied.Address)
	}
	if c.request != nil {
		w.position = cmp.Or(w.position, c.request.Position)
	}
	return w
}

// redial sends the set-up, with what is known by now.
func (p *phone) redial(now time.Time, c *call) {
	c.reported = p.whereabouts(now, c)
	if id := &c.reported.neighbour; c.request.Type == connection.Call && len(id.Chassis)+len(id.Port) > maxSetUpIDs {
		*id = lldp.ID{}
	}
	c.line.target, c.line.number = c.request.Target, c.request.Number
	c.line.conn.Send(c.reported.in(*c.request))
}

// report tells the PONA of a change, and all that still holds. It yields to other messages, so changes never pile up.
func (p *phone) report(now time.Time, c *call) {
	if c.line == nil || c.ringing() || c.line.conn.Pending() {
		return
	}
	if w := p.whereabouts(now, c); w != c.reported {
		c.reported = w
		c.line.conn.Send(w.in(connection.Message{Type: connection.Whereabouts, CallID: c.id}))
	}
}

// inUse returns whether there is a call, and the interface that it takes, or 0.
func (p *phone) inUse() (ifindex int, inCall bool) {
	if p.call != nil && p.call.line != nil {
		ifindex = p.call.line.way.ifindex
	}
	return ifindex, p.call != nil
}
