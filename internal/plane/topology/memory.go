package topology

import (
	"time"

	"github.com/emsvc/emsvc/internal/plane/link"
)

// A daemon may die before its latest [Memory] is on disk, and restart from an older one. To keep that from forming a
// loop, a route is advertised only once the disk has the current uplink (or none), and a sequence number at most one
// lower. Neither datapath updates nor retractions wait for the disk.

// saveLag is how long a Memory may take to reach the disk.
const saveLag = 150 * time.Millisecond

// saveState tracks which routing state may not have reached the disk yet.
type saveState struct {
	remembered Peer      // the uplink in our Memory
	raised     time.Time // when the sequence in it last rose
	safe       time.Time // when the disk will have caught up
	held       *heldAdvert
}

// heldAdvert is an advert that waits for the disk.
type heldAdvert struct {
	advert       link.Advert
	announcement link.Announcement
	until        time.Time
}

// awaitSave delays new adverts until a change made at the given time is on disk.
func (r *Router) awaitSave(of time.Time) {
	if saved := of.Add(saveLag); saved.After(r.safe) {
		r.safe = saved
	}
}

// rememberUplink updates the uplink in our Memory. It omits an uplink that has retracted its route, so that a line of
// relays that must reverse direction waits for all its disks at once, not one after another.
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

// advertiseWhenSaved advertises a route once the disk has caught up. It holds back one advert at a time and then sends
// it, so that constant change cannot suppress adverts for ever.
func (r *Router) advertiseWhenSaved(advert link.Advert, announcement link.Announcement) {
	if held := r.held; held != nil && advert.Metric != link.Unreachable {
		if r.now.Before(held.until) {
			return
		}
		if r.now.Before(r.safe) {
			r.advertise(held.advert, held.announcement)
		}
	}
	r.held = nil
	if advert.Metric != link.Unreachable && r.now.Before(r.safe) {
		r.held = &heldAdvert{advert, announcement, r.safe}
		return
	}
	r.advertise(advert, announcement)
}
