package topology

import (
	"time"

	"github.com/emsvc/emsvc/internal/plane/link"
)

// A daemon may die before its latest [Memory] is on disk. So that an older one
// makes no loop, a route is advertised only once the disk has the uplink (or
// none), and a sequence at most one lower. The datapath never waits for this,
// nor does a retraction.

// saveLag is how long a Memory may take to reach the disk.
const saveLag = 150 * time.Millisecond

type saving struct {
	remembered Peer      // the uplink in our Memory
	raised     time.Time // when the sequence in it last rose
	safe       time.Time // when the disk will have caught up
	held       *heldAdvert
}

type heldAdvert struct {
	advert       link.Advert
	announcement link.Announcement
	until        time.Time
}

func (r *Router) awaitSave(of time.Time) {
	if saved := of.Add(saveLag); saved.After(r.safe) {
		r.safe = saved
	}
}

// rememberUplink leaves out one that has retracted. A row of relays that must
// turn round then waits for its disks all at once, not one after another.
func (r *Router) rememberUplink() {
	var peer Peer
	if n := r.uplink; n != nil && (n.hello.Routes() || n.heard.IsZero()) {
		peer = n.peer
	}
	if r.remembered != peer && r.remembered != (Peer{}) {
		r.awaitSave(r.now)
	}
	r.remembered = peer
}

// raise starts a new feasibility distance.
func (r *Router) raise(announcement link.Announcement, metric uint16) {
	switch {
	case announcement.Site.Signing != r.newest.Site.Signing:
		r.floor = 0
		r.awaitSave(r.now)
	case announcement.Sequence > r.newest.Sequence+1:
		r.awaitSave(r.now)
	default:
		r.awaitSave(r.raised)
	}
	r.newest, r.lowest, r.raised = announcement, metric, r.now
}

// sayWhenSafe holds one advert at a time, so that constant change cannot silence us.
func (r *Router) sayWhenSafe(advert link.Advert, announcement link.Announcement) {
	if held := r.held; held != nil && advert.Metric != link.Unreachable {
		if r.now.Before(held.until) {
			return
		}
		if r.now.Before(r.safe) {
			r.say(held.advert, held.announcement)
		}
	}
	if r.held = nil; advert.Metric != link.Unreachable && r.now.Before(r.safe) {
		r.held = &heldAdvert{advert, announcement, r.safe}
		return
	}
	r.say(advert, announcement)
}
