package topology

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/util/ratelimit"
)

const (
	helloInterval = time.Second
	// firstRepeat is the gap between hellos just after a change. It then doubles, so a lost hello causes little delay.
	firstRepeat = 50 * time.Millisecond
	// A port may send a burst of hellos, and then one per interval.
	helloBurst, helloRefill = 8, 20 * time.Millisecond
)

type port struct {
	Port
	nextHello time.Time
	repeat    time.Duration

	hellos, signatures, requests ratelimit.Bucket
}

// sendHelloSoon sends a hello on the next tick, and restarts the fast repeats.
func (p *port) sendHelloSoon() { p.nextHello, p.repeat = time.Time{}, firstRepeat }

// advertise updates our hello. It reads only the fields of advert that describe the route.
func (r *Router) advertise(advert link.Advert, announcement link.Announcement) {
	advert.Node, advert.Session, advert.Counter = r.hello.Node, r.hello.Session, r.hello.Counter
	advert.Origin, advert.Sequence = announcement.Origin, announcement.Sequence
	advert.Revocations = r.revocations.digest
	changed := advert != r.hello.Advert || r.encoded == nil
	if !changed && announcement == r.hello.Announcement {
		return
	}
	r.hello.Advert, r.hello.Announcement = advert, announcement
	if changed {
		r.hello.Counter++
		if credentials := r.config.Credentials; credentials != nil {
			r.hello.Sign(credentials.Certificate, r.identity)
		}
	}
	r.encoded = r.hello.Encode()
	for _, p := range r.ports {
		p.nextHello = r.now
		if changed {
			p.sendHelloSoon()
		}
	}
}

// sendHellos sends the hellos that are due.
func (r *Router) sendHellos() {
	for _, p := range r.ports {
		if !p.Up || r.now.Before(p.nextHello) || !p.hellos.Take(r.now, helloBurst, helloRefill) {
			continue
		}
		// Jitter keeps the nodes that share a radio channel from synchronizing.
		gap := p.repeat
		if r.config.Secret != nil {
			gap = min(gap, ponaHelloInterval)
		}
		p.nextHello = r.now.Add(gap - time.Duration(r.random.Int64N(int64(gap/8)+1)))
		p.repeat = min(2*max(p.repeat, firstRepeat), helloInterval)
		for _, vlan := range r.vlans(p) {
			to := Peer{Port: p.Number, VLAN: vlan, Address: chain.Group()}
			r.output.Frames = append(r.output.Frames, Frame{To: to, Payload: r.encoded})
		}
	}
}

// VLANs returns the VLANs on which a port sends hellos.
func (r *Router) VLANs(number uint16) []uint16 {
	if p := r.port(number); p != nil && p.Up {
		return r.vlans(p)
	}
	return nil
}

// vlans returns the untagged VLAN, the configured VLANs, and those on which the port has a neighbour.
func (r *Router) vlans(p *port) []uint16 {
	vlans := append([]uint16{0}, p.VLANs...)
	for _, n := range r.neighbours {
		if n.peer.Port == p.Number && (r.sendsHellos(n) || n == r.uplink) {
			vlans = append(vlans, n.peer.VLAN)
		}
	}
	slices.Sort(vlans)
	return slices.Compact(vlans)
}

func (r *Router) receiveHello(p *port, from Peer, hello link.Hello) {
	if hello.Node == r.config.Node {
		return // two of our ports share a LAN
	}
	n := r.add(from)
	if hello.Session != n.hello.Session && hello.Session != n.pendingAuth.hello.Session {
		p.nextHello = r.now // Greet a new neighbour at once.
	}
	if r.admit(p, n, hello) {
		r.accept(p, n, hello)
	}
}

// accept stores an admitted hello as the neighbour's latest, unless it is stale or its announcement is forged.
func (r *Router) accept(p *port, n *neighbour, hello link.Hello) {
	if hello.Session == n.hello.Session && hello.Counter < n.hello.Counter {
		return // It was reordered or replayed.
	}
	if hello.Advert == n.hello.Advert && hello.Announcement.Beat < n.hello.Announcement.Beat {
		return // Likewise: a new heartbeat does not change the counter.
	}
	if hello.Routes() && hello.Announcement != n.hello.Announcement {
		if !r.verifyAnnouncement(p, n, hello.Announcement) {
			return
		}
		n.freshUntil = r.origins.record(r.now, hello.Announcement)
	}
	if hello.Routes() && !n.hello.Routes() {
		n.probes.sendSoon()
	}
	n.hello, n.heard = hello, r.now
	r.resyncSequence(n)
}
