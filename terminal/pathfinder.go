package terminal

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

const (
	// offerWindow is how long the terminal waits for a better offer after the first.
	offerWindow   = 5 * time.Millisecond
	offerLifetime = 3 * time.Second
	maxOffers     = 32
	// These are the intervals between solicitations: when a search begins, when a call has long found no PONA, and between
	// calls.
	fastSolicit = 50 * time.Millisecond
	slowSolicit = 250 * time.Millisecond
	idleSolicit = 2 * time.Second
)

// attachment is one of the terminal's interfaces.
type netInterface struct {
	ifindex int
	name    string
	address chain.MAC
	// linkEpoch changes with the carrier and with the access point, since the interface may then be connected to another
	// node.
	linkEpoch uint32
}

// path is a node that has offered to carry the terminal's frames, and the interface that reaches it.
type path struct {
	netInterface
	nextHop chain.MAC
	link.Offer
}

// through reports whether a frame that came in on an interface, from a MAC, came by this path.
func (w path) through(ifindex int, from chain.MAC) bool {
	return w.ifindex == ifindex && w.nextHop == from
}

// pathFinder sends solicitations, and remembers the offers that answer them.
type pathFinder struct {
	pinnedKey  *sitekey.Key // the only site that may be called; nil for any
	interfaces []netInterface
	token      chain.ConnectionID // an offer must repeat it
	solicited  time.Time
	offers     []*receivedOffer
}

type receivedOffer struct {
	path
	first, last time.Time
	tried       map[*line]time.Time // when each idle line last tried it; the key nil stands for the call
	probed      bool
}

func (f *pathFinder) netInterface(ifindex int) (netInterface, bool) {
	if at := slices.IndexFunc(f.interfaces, func(a netInterface) bool { return a.ifindex == ifindex }); at >= 0 {
		return f.interfaces[at], true
	}
	return netInterface{}, false
}

func (f *pathFinder) addOffer(now time.Time, ifindex int, from chain.MAC, offer link.Offer) {
	a, ok := f.netInterface(ifindex)
	if !ok {
		return
	}
	w := path{a, from, offer}
	for _, known := range f.offers {
		if known.through(ifindex, from) && known.SiteKey == offer.SiteKey {
			known.path, known.last = w, now
			return
		}
	}
	f.offers = slices.DeleteFunc(f.offers, func(o *receivedOffer) bool { return now.Sub(o.last) > offerLifetime })
	if len(f.offers) < maxOffers {
		f.offers = append(f.offers, &receivedOffer{path: w, first: now, last: now, tried: map[*line]time.Time{}})
	}
}

// next returns the best path that the requester has not tried, or else the path that it tried longest ago.
func (f *pathFinder) next(now time.Time, requester *line, fits func(path) bool) (path, bool) {
	var fresh []*receivedOffer
	gathered := false
	for _, o := range f.offers {
		if now.Sub(o.last) <= offerLifetime && fits(o.path) {
			fresh = append(fresh, o)
			gathered = gathered || now.Sub(o.first) >= offerWindow
		}
	}
	if !gathered {
		return path{}, false
	}
	best := slices.MinFunc(fresh, func(a, b *receivedOffer) int {
		return cmp.Or(a.tried[requester].Compare(b.tried[requester]), cmp.Compare(a.Rank, b.Rank))
	})
	best.tried[requester] = now
	return best.path, true
}

// through returns the path by which a probe's answer came.
func (f *pathFinder) through(ifindex int, from chain.MAC) (path, bool) {
	if at := slices.IndexFunc(f.offers, func(o *receivedOffer) bool { return o.probed && o.through(ifindex, from) }); at >= 0 {
		return f.offers[at].path, true
	}
	return path{}, false
}

func (f *pathFinder) heardSince(w path, since time.Time) bool {
	return slices.ContainsFunc(f.offers, func(o *receivedOffer) bool { return o.through(w.ifindex, w.nextHop) && !o.last.Before(since) })
}

// others returns the best few paths that a line could move to. Nodes that answered the latest solicitation come first.
func (f *pathFinder) others(now time.Time, l *line) (others []*receivedOffer) {
	for _, o := range f.offers {
		if now.Sub(o.last) <= offerLifetime && l.fits(o.path) && !o.through(l.path.ifindex, l.path.nextHop) {
			others = append(others, o)
		}
	}
	missed := func(o *receivedOffer) time.Duration { return max(f.solicited.Sub(o.last), 0) }
	slices.SortStableFunc(others, func(a, b *receivedOffer) int {
		return cmp.Or(cmp.Compare(missed(a), missed(b)), cmp.Compare(a.Rank, b.Rank))
	})
	return others[:min(len(others), maxProbed)]
}

// forgetTries lets a new call start from the best path again.
func (f *pathFinder) forgetTries() {
	for _, o := range f.offers {
		clear(o.tried)
	}
}

// solicit sends a solicitation on every interface, unless the last one was sent less than interval ago.
func (f *pathFinder) solicit(now time.Time, interval time.Duration, out *output) {
	if now.Sub(f.solicited) < interval {
		return
	}
	if now.Sub(f.solicited) > offerLifetime {
		f.token = chain.ConnectionID(rand.Uint64())
	}
	f.solicited = now
	for _, from := range f.interfaces {
		out.send(from, chain.Group(), chain.Frame{Kind: chain.Link, Connection: f.token, Payload: link.Solicit{}.Encode()})
	}
}

// solicitSoon makes the next solicitation due at once, whatever its interval.
func (f *pathFinder) solicitSoon(now time.Time) { f.solicited = now.Add(-offerLifetime) }

// checkPinnedKey reports whether an offer may come from the pinned site. An offer with a later key may, after a key
// rotation. Such an offer is changed to rank last and to use the pinned key, so that no other site can take the call.
func (f *pathFinder) checkPinnedKey(offer *link.Offer) bool {
	if f.pinnedKey == nil || *f.pinnedKey == offer.SiteKey.Key {
		return true
	}
	offer.SiteKey = sitekey.SealingKey{Number: offer.SiteKey.Number - 1, Key: *f.pinnedKey}
	offer.Rank = link.NoRank
	return offer.SiteKey.Number >= sitekey.FirstKeyNumber
}

// refresh gives a path its interface's current name and address.
// It returns false if the interface has lost its link or has roamed since the path was offered.
func (f *pathFinder) refresh(w *path) bool {
	current, ok := f.netInterface(w.ifindex)
	if !ok || current.linkEpoch != w.linkEpoch {
		return false
	}
	w.netInterface = current
	return true
}
