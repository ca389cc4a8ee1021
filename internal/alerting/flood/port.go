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
	// After news, notices start firstRepeat apart and slow down, so that loss delays it little.
	firstRepeat, noticeInterval = 100 * time.Millisecond, time.Second
	// News goes out at once, this often a second.
	newsRate, newsBurst = 4, 16
)

// Port is what a node needs to know of one of its ports.
type Port struct {
	Number  int
	VLANs   []uint16 // to speak on, with 0 for untagged; none while the port is down
	Serving bool     // no node nearer the PONA serves its terminals
	Place   bulletin.Place
}

// Showing is what is active on a port.
type Showing struct {
	Alerts  []Shown // each PONA's in the order that it gave
	Counter uint8   // 0 if there are none
	URI     string  // under which their PONA serves them, if it does
}

// Shown is an active alert.
type Shown struct {
	ID         string
	Identifier [8]byte // see [bulletin.Identifier]
}

type port struct {
	Port
	counter uint8 // its last value, also while it is absent
	active  map[key]bool
	reached map[link.File]bool // the areas that have been tested against this place
	shown   Showing

	notices         map[chain.MAC]*notice
	news, strangers bucket
}

type notice struct {
	link.Notice
	of     *edition
	news   bool
	due    time.Time
	repeat time.Duration
}

// decide works out which alerts are active on the port, and what to say of them. It reports whether any has changed.
func (p *port) decide(editions []*edition, items []item, rate int) (changed bool) {
	active, reached := map[key]bool{}, map[link.File]bool{}
	held, shown := map[*edition]uint64{}, map[*edition]uint64{}
	p.shown = Showing{}
	for _, i := range items {
		if i.alert == nil {
			continue
		}
		reaches, tested := p.reached[i.File]
		if !tested {
			reaches = i.alert.Area.Reaches(p.Place)
		}
		if held[i.of], reached[i.File] = held[i.of]|i.bit, reaches; reaches && !i.pending {
			if shown[i.of] |= i.bit; !active[i.Key] {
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
	if p.active, p.reached = active, reached; len(active) > 0 {
		p.shown.Counter = p.counter
	}

	notices := map[chain.MAC]*notice{}
	for _, e := range editions {
		says := link.Notice{
			Counter: p.shown.Counter, Serving: p.Serving, Rate: uint16(rate),
			Site: e.Site, Origin: e.Origin, Serial: e.Serial, Manifest: e.file, Held: held[e], Active: shown[e],
		}
		n := p.notices[e.Origin]
		if n == nil {
			n = new(notice)
		}
		n.news, n.Notice, n.of, notices[e.Origin] = n.news || n.Notice != says, says, e, n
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

// announce sends a notice if it is due, and returns when it will be again.
func (p *port) announce(now time.Time, n *notice, frames *[]Frame) time.Time {
	if n.news && p.news.has(now, newsRate, newsBurst) > 0 {
		p.news.spend(now, newsRate, 1)
		n.news, n.due, n.repeat = false, now, firstRepeat
	}
	if !now.Before(n.due) {
		says := n.Notice
		says.Clock = n.of.clock(now)
		for _, vlan := range p.VLANs {
			*frames = append(*frames, Frame{To: Peer{p.Number, vlan, chain.Group()}, Payload: says.Encode()})
		}
		n.repeat = max(n.repeat, firstRepeat)
		n.due, n.repeat = now.Add(n.repeat), min(2*n.repeat, noticeInterval)
	}
	return n.due
}
