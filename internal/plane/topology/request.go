package topology

import (
	"cmp"
	"time"

	"github.com/emsvc/emsvc/internal/plane/link"
)

// A node whose only routes are unfeasible asks for a new sequence number, which
// makes them feasible again (RFC 8966 §3.8.2).
const (
	firstRequestRepeat = 50 * time.Millisecond
	lastRequestRepeat  = 2 * time.Second
	// forwardGap merges the requests of many nodes that one failure starved.
	forwardGap = 20 * time.Millisecond
	// A new number is flooded through the whole site, so strangers may ask for few.
	requestBurst, requestRefill = 8, time.Second
)

type requests struct {
	nextRequest   time.Time
	requestRepeat time.Duration
	wanted        uint64 // the highest that others have asked us for
	forwarded     time.Time
}

func (r *Router) askIfStarved(parent *neighbour) {
	via := r.best(func(*neighbour) bool { return true })
	if via == parent && r.standby == nil {
		via = cmp.Or(r.best(r.barredByRestart), parent)
	}
	request := link.Request{Exceed: true, Announcement: r.newest}
	if via != parent && via.hello.Sequence > request.Sequence {
		request.Announcement = via.hello.Announcement // it is not above the floor
	}
	if via == parent {
		// Nothing better is barred. But a PONA that lags behind another's numbers could
		// not serve as anybody's standby, so tell it, unless it is draining.
		if via == nil || via.hello.Draining || !r.lagging(parent, &request) {
			r.nextRequest, r.requestRepeat = time.Time{}, 0
			return
		}
	}
	if r.now.Before(r.nextRequest) {
		return
	}
	r.requestRepeat = min(max(r.requestRepeat*3/2, firstRequestRepeat), lastRequestRepeat)
	r.nextRequest = r.now.Add(r.requestRepeat)
	r.send(via.peer, 0, request)
	if parent == nil { // the best may be one of our own children, who will soon retract
		if second := r.best(func(n *neighbour) bool { return n != via }); second != nil {
			r.send(second.peer, 0, request)
		}
	}
}

// barredByRestart reports whether n would be a standby but for the floor.
func (r *Router) barredByRestart(n *neighbour) bool {
	return r.newest.Sequence <= r.floor && !r.feasible(n) && n.hello.Metric < r.hello.Metric
}

// remind has a PONA that lost its memory pass its old numbers, below which it looks like a replay.
func (r *Router) remind(n *neighbour) {
	sightings := r.origins[keyOf(n.hello.Announcement)]
	if !n.hello.Routes() || n.hello.Rank != 0 || len(sightings) == 0 {
		return
	}
	if latest := sightings[len(sightings)-1].Announcement; latest.Compare(n.hello.Announcement) > 0 {
		r.send(n.peer, 0, link.Request{Exceed: true, Announcement: latest})
	}
}

// lagging reports whether a higher number than the parent's is known, and asks for it.
func (r *Router) lagging(parent *neighbour, request *link.Request) bool {
	request.Exceed = false
	for _, n := range r.neighbours {
		if a := n.hello.Announcement; a.Site.Signing == request.Site.Signing && a.Sequence > request.Sequence {
			request.Announcement = a
		}
	}
	return request.Site.Signing == parent.hello.Announcement.Site.Signing && request.Sequence > parent.hello.Sequence
}

func (r *Router) receiveRequest(p *port, from Peer, request link.Request) {
	if !r.hello.Routes() || request.Site.Signing != r.hello.Announcement.Site.Signing {
		return
	}
	if request.Wanted() <= r.hello.Sequence {
		p.nextHello = r.now // it missed our hello
		return
	}
	n, repeated := r.find(from), request.Wanted() <= r.wanted
	if repeated && r.now.Sub(r.forwarded) < forwardGap || !r.genuine(p, n, request.Announcement) {
		return
	}
	if !repeated && (n == nil || !n.vouched) && !p.requests.Take(r.now, requestBurst, requestRefill) {
		return
	}
	r.wanted, r.forwarded = max(r.wanted, request.Wanted()), r.now
	if r.uplink != nil {
		r.send(r.uplink.peer, 0, request)
	}
}
