package topology

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// An announcement's age is measured from when this node first received it, or the one before it, because the wall
// clocks of relays are unreliable.
const (
	beatInterval = 5 * time.Second
	freshFor     = 4 * beatInterval
	maxOrigins   = 64
	maxHistory   = 8
)

// seenAnnouncement is an announcement with the time when it was first received.
type seenAnnouncement struct {
	link.Announcement
	at time.Time
}

type originKey struct {
	site   sitekey.Key
	origin chain.MAC
}

// origins holds each PONA's latest announcements, oldest first.
type origins map[originKey][]seenAnnouncement

func keyOf(a link.Announcement) originKey { return originKey{a.Site.Signing, a.Origin} }

func (o origins) seen(a link.Announcement) bool {
	return slices.ContainsFunc(o[keyOf(a)], func(s seenAnnouncement) bool { return s.Announcement == a })
}

// record stores a verified announcement and returns the time until which it is fresh.
func (o origins) record(now time.Time, a link.Announcement) time.Time {
	history := o[keyOf(a)]
	if len(history) == 0 && len(o) >= maxOrigins {
		o.dropOldest(now)
	}
	if len(history) == 0 || a.Compare(history[len(history)-1].Announcement) > 0 {
		history = append(history[max(0, len(history)+1-maxHistory):], seenAnnouncement{a, now})
		o[keyOf(a)] = history
	}
	for _, s := range slices.Backward(history) {
		if a.Compare(s.Announcement) >= 0 {
			return s.at.Add(freshFor)
		}
	}
	// The announcement is older than all stored ones. If it is one step behind, it took a slower path. Otherwise it is
	// a replay.
	if first := history[0]; a.Sequence+1 >= first.Sequence && a.Beat+1 >= first.Beat {
		return first.at.Add(beatInterval)
	}
	return time.Time{}
}

func (o origins) dropOldest(now time.Time) {
	var oldest originKey
	for key, history := range o {
		if at := history[len(history)-1].at; !at.After(now) {
			oldest, now = key, at
		}
	}
	delete(o, oldest)
}

// verifyAnnouncement reports whether an announcement is signed by the site that it names. An enrolled node accepts only
// its own site.
func (r *Router) verifyAnnouncement(p *port, from *neighbour, a link.Announcement) bool {
	if r.origins.seen(a) {
		return true
	}
	if !r.allowSignatureFrom(p, from) {
		return false
	}
	credentials := r.config.Credentials
	otherSite := credentials != nil && a.Site.Signing != credentials.Site.Signing
	if otherSite || !r.verify(a) {
		r.Counts.FalseAnnouncement++
		return false
	}
	return true
}

// originate keeps a PONA's own announcement current.
func (r *Router) originate() {
	next := r.newest
	next.Sequence = max(next.Sequence, r.wanted)
	for _, n := range r.neighbours {
		// A draining PONA does not catch up: relays can leave it only if the other PONA's sequence number is higher.
		if !r.drain {
			next.Sequence = max(next.Sequence, n.hello.Announcement.Sequence)
		}
	}
	next.Beat = uint32(r.now.Sub(r.started) / beatInterval)
	if next != r.hello.Announcement {
		next.Sign(r.config.Secret.Signer)
		r.newest = next
	}
	r.advertise(link.Advert{Trusted: true, Draining: r.drain}, r.newest)
	r.output.State = State{Origin: r.config.Node, Trusted: true, SiteKey: next.Site.Sealing, Draining: r.drain}
}
