package flood

import (
	"cmp"
	"maps"
	"math"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/plane/link"
)

const (
	// After a change, a notice is repeated after firstRepeat, and then ever more slowly up to
	// noticeInterval. A lost notice therefore delays an alert little.
	firstRepeat, noticeInterval = 100 * time.Millisecond, time.Second
	// A changed notice is sent at once, up to changeRate times a second.
	changeRate, changeBurst = 4, 16
)

// Port is what a node needs to know of one of its ports.
type Port struct {
	Number  int
	VLANs   []uint16 // the VLANs to send notices on, with 0 for untagged; empty while the port is down
	Serving bool     // no node nearer the PONA serves this port's terminals
	Place   bulletin.Place
}

// Showing is what is active on a port.
type Showing struct {
	Alerts  []Shown // each PONA's alerts, in that PONA's order
	Counter uint8   // the change counter; 0 if there are no alerts
	URI     string  // the base URI at which their PONA serves them, if it does
}

// Shown is an active alert.
type Shown struct {
	ID         string
	Identifier [8]byte // see [bulletin.Identifier]
}

type port struct {
	Port
	counter uint8 // the change counter's last value, kept also while no alert is active
	active  map[key]bool
	reached map[link.File]bool // for each alert tested so far, whether its area includes this port's location
	shown   Showing

	notices                           map[chain.MAC]*notice
	changeLimit, unauthenticatedLimit bucket
}

type notice struct {
	link.Notice
	of      *manifestVersion
	changed bool
	due     time.Time
	repeat  time.Duration
}

// update works out which alerts are active on the port, and prepares its notices. It reports whether the set of active alerts has changed.
func (p *port) update(versions []*manifestVersion, items []item, rate int) (changed bool) {
	active, reached := map[key]bool{}, map[link.File]bool{}
	held, shown := map[*manifestVersion]uint64{}, map[*manifestVersion]uint64{}
	p.shown = Showing{}
	for _, i := range items {
		if i.alert == nil {
			continue
		}
		reaches, tested := p.reached[i.File]
		if !tested {
			reaches = i.alert.Area.Reaches(p.Place)
		}
		held[i.of] |= i.bit
		reached[i.File] = reaches
		if reaches && !i.pending {
			shown[i.of] |= i.bit
			if !active[i.Key] {
				active[i.Key] = true
				p.shown.Alerts = append(p.shown.Alerts, Shown{i.alert.ID, i.alert.identifier()})
				p.shown.URI = cmp.Or(p.shown.URI, i.of.uri)
			}
		}
	}
	changed = !maps.Equal(active, p.active)
	for range difference(active, p.active) + difference(p.active, active) {
		p.counter = p.counter%math.MaxUint8 + 1
	}
	p.active, p.reached = active, reached
	if len(active) > 0 {
		p.shown.Counter = p.counter
	}

	notices := map[chain.MAC]*notice{}
	for _, e := range versions {
		content := link.Notice{
			Counter: p.shown.Counter, Serving: p.Serving, Rate: uint16(rate),
			Site: e.Site, Origin: e.Origin, Serial: e.Serial, Manifest: e.file, Held: held[e], Active: shown[e],
		}
		n := p.notices[e.Origin]
		if n == nil {
			n = new(notice)
		}
		n.changed = n.changed || n.Notice != content
		n.Notice, n.of = content, e
		notices[e.Origin] = n
	}
	p.notices = notices
	return changed
}

func difference(these, those map[key]bool) (count int) {
	for k := range these {
		if !those[k] {
			count++
		}
	}
	return count
}

// announce sends a notice if it is due, and returns when it is due next.
func (p *port) announce(now time.Time, n *notice, frames *[]Frame) time.Time {
	if n.changed && p.changeLimit.tokens(now, changeRate, changeBurst) > 0 {
		p.changeLimit.spend(now, changeRate, 1)
		n.changed, n.due, n.repeat = false, now, firstRepeat
	}
	if !now.Before(n.due) {
		content := n.Notice
		content.Clock = n.of.clock(now)
		for _, vlan := range p.VLANs {
			*frames = append(*frames, Frame{To: Peer{p.Number, vlan, chain.Group()}, Payload: content.Encode()})
		}
		n.repeat = max(n.repeat, firstRepeat)
		n.due, n.repeat = now.Add(n.repeat), min(2*n.repeat, noticeInterval)
	}
	return n.due
}
