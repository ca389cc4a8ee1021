package topology

import (
	"bytes"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/util/ratelimit"
)

const (
	// pageInterval is the least time between one PONA's pages.
	pageInterval = 250 * time.Millisecond
	// MaxPageQueue is how many terminals may be waiting for a page.
	MaxPageQueue = 4096
	// A node forwards at most as many pages as ten busy PONAs send.
	pageBurst, pageRefill = 32, pageInterval / 10
)

// PageTarget is a connection whose terminal is to be paged.
type PageTarget interface {
	ID() chain.ConnectionID
	PageTag(nonce []byte) [8]byte
}

// paging holds a PONA's queue of terminals to page, and what a node needs to forward each page once.
type paging struct {
	pageQueue []PageTarget // longest waiting first
	queued    map[chain.ConnectionID]bool
	nextPage  time.Time
	counter   uint64

	latest       map[originKey]link.Page
	forwardLimit ratelimit.Bucket
}

// Page queues a terminal for this PONA's next page. A terminal that is already queued keeps its position.
func (r *Router) Page(s PageTarget) {
	switch {
	case r.config.Secret == nil, r.queued[s.ID()]:
	case len(r.pageQueue) == MaxPageQueue:
		r.Counts.ExcessPage++
	default:
		r.pageQueue = append(r.pageQueue, s)
		r.queued[s.ID()] = true
	}
}

// page sends a PONA's next page, if one is due.
func (r *Router) page() {
	if len(r.pageQueue) == 0 || r.now.Before(r.nextPage) {
		return
	}
	r.nextPage = r.now.Add(pageInterval)
	r.counter = max(r.counter+1, uint64(max(r.now.UnixMilli(), 0)))
	page := link.Page{Origin: r.config.Node, Sequence: r.newest.Sequence, Counter: r.counter}
	nonce, named := page.Nonce(), min(len(r.pageQueue), link.PageTags)
	for i, s := range r.pageQueue[:named] {
		page.Tags[i] = s.PageTag(nonce)
		delete(r.queued, s.ID())
	}
	r.pageQueue = slices.Delete(r.pageQueue, 0, named)
	for i := named; i < link.PageTags; i++ {
		_, _ = r.config.Random.Read(page.Tags[i][:])
	}
	// Sort the tags. Otherwise a terminal could tell from its position how many others are being paged.
	slices.SortFunc(page.Tags[:], func(a, b [8]byte) int { return bytes.Compare(a[:], b[:]) })
	page.Sign(r.config.Secret.Signer)
	r.floodPage(page, Peer{})
}

// receivePage verifies a page and forwards it only once, so that flooding ends in a mesh. An unenrolled relay verifies
// it with the key of the site that it has a route to.
func (r *Router) receivePage(p *port, from Peer, page link.Page) {
	key := originKey{r.newest.Site.Signing, page.Origin}
	if credentials := r.config.Credentials; credentials != nil {
		key.site = credentials.Site.Signing
	}
	latest, known := r.latest[key]
	switch {
	case page == latest && known, page.Origin == r.config.Node:
		return // It is a duplicate, or our own.
	case page.Compare(latest) <= 0:
		r.Counts.StalePage++
		return
	case !r.allowSignatureFrom(p, r.find(from)):
		r.Counts.ExcessPage++
		return
	case key.site == originKey{}.site, !page.IssuedBy(key.site):
		r.Counts.FalsePage++
		return
	}
	if !known && len(r.latest) == maxOrigins {
		clear(r.latest) // Only forged sites have so many PONAs, and the rate limit still applies to them.
	}
	r.latest[key] = page
	if !r.forwardLimit.Take(r.now, pageBurst, pageRefill) {
		r.Counts.ExcessPage++
		return
	}
	r.floodPage(page, from)
}

// floodPage sends a page on every port and VLAN that may have a terminal or node that has not received it.
func (r *Router) floodPage(page link.Page, from Peer) {
	r.Pages++
	payload := page.Encode()
	for _, p := range r.ports {
		// On a LAN, everybody has received the same frame as we have. On a radio, or at the hub of a tunnel, they may
		// not have.
		heard := p.Number == from.Port && !p.Medium.Radio() && p.Medium != chain.MediumTunnel
		for _, vlan := range r.vlans(p) {
			if p.Up && (!heard || vlan != from.VLAN) {
				r.output.Frames = append(r.output.Frames, Frame{To: Peer{Port: p.Number, VLAN: vlan, Address: chain.Group()}, Payload: payload})
			}
		}
	}
}
