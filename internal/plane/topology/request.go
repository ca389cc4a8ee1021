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
	// forwardGap is the least time between forwarding equal requests. One failure can make many nodes send the same
	// one.
	forwardGap = 20 * time.Millisecond
	// This rate limit applies to unauthenticated senders, because each new number is flooded through the whole site.
	requestBurst, requestRefill = 8, time.Second
)

type requests struct {
	nextRequest   time.Time
	requestRepeat time.Duration
	wanted        uint64 // the highest that others have asked us for
	forwarded     time.Time
}

// requestIfStarved sends a sequence number request if the best route is unfeasible. parent is nil if there is no route.
func (r *Router) requestIfStarved(parent *neighbour) {
	via := r.best(func(*neighbour) bool { return true })
	if via == parent && r.standby == nil {
		via = cmp.Or(r.best(r.barredByRestart), parent)
	}
	request := link.Request{Exceed: true, Announcement: r.newest}
	if via != parent && via.hello.Sequence > request.Sequence {
		request.Announcement = via.hello.Announcement // Its number is not above the floor.
	}
	if via == parent {
		// No better route is unfeasible. But a PONA whose sequence number lags behind another's could not be anybody's
		// standby, so ask it to catch up, unless it is draining.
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
	if parent == nil {
		// The best neighbour may be one of our own children, which will soon retract, so ask the next best too.
		if second := r.best(func(n *neighbour) bool { return n != via }); second != nil {
			r.send(second.peer, 0, request)
		}
	}
}

// barredByRestart reports whether only the sequence floor from before a restart keeps n from being a standby.
func (r *Router) barredByRestart(n *neighbour) bool {
	return r.newest.Sequence <= r.floor && !r.feasible(n) && n.hello.Metric < r.hello.Metric
}

// resyncSequence asks a PONA that has lost its saved state to raise its sequence number above its earlier ones. Until
// it does, its announcements look like replays.
func (r *Router) resyncSequence(n *neighbour) {
	history := r.origins[keyOf(n.hello.Announcement)]
	if !n.hello.Routes() || n.hello.Rank != 0 || len(history) == 0 {
		return
	}
	if latest := history[len(history)-1].Announcement; latest.Compare(n.hello.Announcement) > 0 {
		r.send(n.peer, 0, link.Request{Exceed: true, Announcement: latest})
	}
}

// lagging reports whether a higher sequence number than the parent's is known, and changes request to ask for it.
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
		p.nextHello = r.now // The requester missed our hello.
		return
	}
	n, repeated := r.find(from), request.Wanted() <= r.wanted
	if repeated && r.now.Sub(r.forwarded) < forwardGap || !r.verifyAnnouncement(p, n, request.Announcement) {
		return
	}
	if !repeated && (n == nil || !n.authenticated) && !p.requests.Take(r.now, requestBurst, requestRefill) {
		return
	}
	r.wanted, r.forwarded = max(r.wanted, request.Wanted()), r.now
	if r.uplink != nil {
		r.send(r.uplink.peer, 0, request)
	}
}
