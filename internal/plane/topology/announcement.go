package topology

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// Routers have no clock to trust, so an announcement's age is counted from when
// this node first saw it, or saw the one before it.
const (
	beatInterval = 5 * time.Second
	freshFor     = 4 * beatInterval
	maxOrigins   = 64
	maxSightings = 8
)

type sighting struct {
	link.Announcement
	at time.Time
}

type originKey struct {
	site   sitekey.Key
	origin chain.MAC
}

// origins holds each PONA's latest announcements, oldest first.
type origins map[originKey][]sighting

func keyOf(a link.Announcement) originKey { return originKey{a.Site.Signing, a.Origin} }

func (o origins) seen(a link.Announcement) bool {
	return slices.ContainsFunc(o[keyOf(a)], func(s sighting) bool { return s.Announcement == a })
}

// record notes a genuine announcement and returns the time until which it is fresh.
func (o origins) record(now time.Time, a link.Announcement) time.Time {
	sightings := o[keyOf(a)]
	if len(sightings) == 0 && len(o) >= maxOrigins {
		o.dropOldest(now)
	}
	if len(sightings) == 0 || a.Compare(sightings[len(sightings)-1].Announcement) > 0 {
		sightings = append(sightings[max(0, len(sightings)+1-maxSightings):], sighting{a, now})
		o[keyOf(a)] = sightings
	}
	for _, s := range slices.Backward(sightings) {
		if a.Compare(s.Announcement) >= 0 {
			return s.at.Add(freshFor)
		}
	}
	// Older than all that we keep. One step behind is a slower path, and more is a replay.
	if first := sightings[0]; a.Sequence+1 >= first.Sequence && a.Beat+1 >= first.Beat {
		return first.at.Add(beatInterval)
	}
	return time.Time{}
}

func (o origins) dropOldest(now time.Time) {
	var oldest originKey
	for key, sightings := range o {
		if at := sightings[len(sightings)-1].at; !at.After(now) {
			oldest, now = key, at
		}
	}
	delete(o, oldest)
}

// genuine reports whether an announcement is signed by its site, which for an
// enrolled node must be its own.
func (r *Router) genuine(p *port, from *neighbour, a link.Announcement) bool {
	if r.origins.seen(a) {
		return true
	}
	if !r.affordsFrom(p, from) {
		return false
	}
	if credentials := r.config.Credentials; credentials != nil && a.Site.Signing != credentials.Site.Signing || !r.verify(a) {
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
		// A relay that is leaving needs the other PONA's number to be ahead of ours.
		if !r.drain {
			next.Sequence = max(next.Sequence, n.hello.Announcement.Sequence)
		}
	}
	next.Beat = uint32(r.now.Sub(r.started) / beatInterval)
	if next != r.hello.Announcement {
		next.Sign(r.config.Secret.Signer)
		r.newest = next
	}
	r.say(link.Advert{Trusted: true, Draining: r.drain}, r.newest)
	r.output.State = State{Origin: r.config.Node, Trusted: true, SiteKey: next.Site.Sealing, Draining: r.drain}
}
