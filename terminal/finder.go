package terminal

import (
	"cmp"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
)

const (
	// gather is how long the first offer waits for a better one.
	gather     = 5 * time.Millisecond
	offerLife  = 3 * time.Second
	maxOffers  = 32
	firstAsk   = 50 * time.Millisecond
	patientAsk = 250 * time.Millisecond
	idleAsk    = 2 * time.Second
)

// attachment is one of the terminal's interfaces.
type attachment struct {
	ifindex int
	name    string
	address chain.MAC
	// joined changes whenever the interface may have come to another node: with its carrier, and with its access point.
	joined uint32
}

// way is a node that has offered to take our frames.
type way struct {
	attachment
	nextHop chain.MAC
	link.Offer
}

// through reports whether a frame came this way.
func (w way) through(ifindex int, from chain.MAC) bool {
	return w.ifindex == ifindex && w.nextHop == from
}

// finder solicits, and remembers who answered.
type finder struct {
	attachments []attachment
	token       chain.ConnectionID // which offers must repeat
	asked       time.Time
	offers      []*heardOffer
}

type heardOffer struct {
	way
	first, last time.Time
	tried       map[*line]time.Time // by each idle line, and under nil by the call
	probed      bool
}

func (f *finder) attachment(ifindex int) (attachment, bool) {
	if at := slices.IndexFunc(f.attachments, func(a attachment) bool { return a.ifindex == ifindex }); at >= 0 {
		return f.attachments[at], true
	}
	return attachment{}, false
}

func (f *finder) hear(now time.Time, ifindex int, from chain.MAC, offer link.Offer) {
	a, ok := f.attachment(ifindex)
	if !ok {
		return
	}
	w := way{a, from, offer}
	for _, known := range f.offers {
		if known.through(ifindex, from) && known.SiteKey == offer.SiteKey {
			known.way, known.last = w, now
			return
		}
	}
	f.offers = slices.DeleteFunc(f.offers, func(o *heardOffer) bool { return now.Sub(o.last) > offerLife })
	if len(f.offers) < maxOffers {
		f.offers = append(f.offers, &heardOffer{way: w, first: now, last: now, tried: map[*line]time.Time{}})
	}
}

// next returns the best way that has not been tried, or else the one tried longest ago.
func (f *finder) next(now time.Time, seeker *line, fits func(way) bool) (way, bool) {
	var fresh []*heardOffer
	gathered := false
	for _, o := range f.offers {
		if now.Sub(o.last) <= offerLife && fits(o.way) {
			fresh, gathered = append(fresh, o), gathered || now.Sub(o.first) >= gather
		}
	}
	if !gathered {
		return way{}, false
	}
	best := slices.MinFunc(fresh, func(a, b *heardOffer) int {
		return cmp.Or(a.tried[seeker].Compare(b.tried[seeker]), cmp.Compare(a.Rank, b.Rank))
	})
	best.tried[seeker] = now
	return best.way, true
}

// through returns the way that a probe's answer came.
func (f *finder) through(ifindex int, from chain.MAC) (way, bool) {
	if at := slices.IndexFunc(f.offers, func(o *heardOffer) bool { return o.probed && o.through(ifindex, from) }); at >= 0 {
		return f.offers[at].way, true
	}
	return way{}, false
}

func (f *finder) heardSince(w way, since time.Time) bool {
	return slices.ContainsFunc(f.offers, func(o *heardOffer) bool { return o.through(w.ifindex, w.nextHop) && !o.last.Before(since) })
}

// others returns the best few ways that a line could move to. Those that answered the last solicitation come first.
func (f *finder) others(now time.Time, l *line) (others []*heardOffer) {
	for _, o := range f.offers {
		if now.Sub(o.last) <= offerLife && l.fits(o.way) && !o.through(l.way.ifindex, l.way.nextHop) {
			others = append(others, o)
		}
	}
	missed := func(o *heardOffer) time.Duration { return max(f.asked.Sub(o.last), 0) }
	slices.SortStableFunc(others, func(a, b *heardOffer) int {
		return cmp.Or(cmp.Compare(missed(a), missed(b)), cmp.Compare(a.Rank, b.Rank))
	})
	return others[:min(len(others), maxProbed)]
}

// forgetTries lets a new call start from the best way again.
func (f *finder) forgetTries() {
	for _, o := range f.offers {
		clear(o.tried)
	}
}
