package terminal

import (
	"slices"
	"time"
)

// progressTimeout is the silence after which a call no longer counts as [Through]. A roam takes less.
const progressTimeout = 3 * time.Second

// Progress is how far a call has come with the network.
type Progress int

// The steps, in order.
const (
	NoLink  Progress = iota // no interface has a link
	NoOffer                 // no node offers to take the call
	NoPONA                  // a node offers, but no PONA answers through it
	Through                 // a PONA has the call
	NoCall                  // there is no call
)

// Progress reports how far the call has come, for a program that can find it another link. With [Through] it also
// names the interface in use.
func (t *Terminal) Progress() (Progress, string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.state == stopped {
		return NoCall, ""
	}
	return t.phone.progress(time.Now())
}

func (p *phone) progress(now time.Time) (Progress, string) {
	switch c := p.call; {
	case c == nil:
		return NoCall, ""
	case c.line != nil && now.Sub(c.line.conn.Heard()) < progressTimeout:
		return Through, c.line.path.name
	case slices.ContainsFunc(p.finder.offers, func(o *receivedOffer) bool { return now.Sub(o.last) <= offerLifetime }):
		return NoPONA, ""
	case len(p.finder.interfaces) > 0:
		return NoOffer, ""
	}
	return NoLink, ""
}
