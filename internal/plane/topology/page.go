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
	// MaxSought is how many terminals may be waiting for a page.
	MaxSought = 4096
	// A node passes on as many pages as ten busy PONAs make.
	pageBurst, pageRefill = 32, pageInterval / 10
)

// Sought is a connection whose terminal is to be paged.
type Sought interface {
	ID() chain.ConnectionID
	PageTag(nonce []byte) [8]byte
}

type paging struct {
	sought   []Sought // longest waiting first
	queued   map[chain.ConnectionID]bool
	nextPage time.Time
	counter  uint64

	latest map[originKey]link.Page
	passed ratelimit.Bucket
}

// Page has a PONA name a terminal in one page. One that is waiting already keeps its turn.
func (r *Router) Page(s Sought) {
	switch {
	case r.config.Secret == nil, r.queued[s.ID()]:
	case len(r.sought) == MaxSought:
		r.Counts.ExcessPage++
	default:
		r.sought, r.queued[s.ID()] = append(r.sought, s), true
	}
}

// page sends a PONA's next page, if one is due.
func (r *Router) page() {
	if len(r.sought) == 0 || r.now.Before(r.nextPage) {
		return
	}
	r.nextPage = r.now.Add(pageInterval)
	r.counter = max(r.counter+1, uint64(max(r.now.UnixMilli(), 0)))
	page := link.Page{Origin: r.config.Node, Sequence: r.newest.Sequence, Counter: r.counter}
	nonce, named := page.Nonce(), min(len(r.sought), link.PageTags)
	for i, s := range r.sought[:named] {
		page.Tags[i] = s.PageTag(nonce)
		delete(r.queued, s.ID())
	}
	r.sought = slices.Delete(r.sought, 0, named)
	for i := named; i < link.PageTags; i++ {
		_, _ = r.config.Random.Read(page.Tags[i][:])
	}
	// Or a terminal could tell from its place how many others are sought.
	slices.SortFunc(page.Tags[:], func(a, b [8]byte) int { return bytes.Compare(a[:], b[:]) })
	page.Sign(r.config.Secret.Signer)
	r.spread(page, Peer{})
}

// receivePage passes each page on once, which is what ends a flood in a mesh.
// A relay without keys goes by the site that it follows.
func (r *Router) receivePage(p *port, from Peer, page link.Page) {
	key := originKey{r.newest.Site.Signing, page.Origin}
	if credentials := r.config.Credentials; credentials != nil {
		key.site = credentials.Site.Signing
	}
	latest, known := r.latest[key]
	switch {
	case page == latest && known, page.Origin == r.config.Node:
		return // an echo
	case page.Compare(latest) <= 0:
		r.Counts.StalePage++
		return
	case !r.affordsFrom(p, r.find(from)):
		r.Counts.ExcessPage++
		return
	case key.site == originKey{}.site, !page.IssuedBy(key.site):
		r.Counts.FalsePage++
		return
	}
	if !known && len(r.latest) == maxOrigins {
		clear(r.latest) // only false sites have so many PONAs, and the budget still holds them
	}
	r.latest[key] = page
	if !r.passed.Take(r.now, pageBurst, pageRefill) {
		r.Counts.ExcessPage++
		return
	}
	r.spread(page, from)
}

// spread sends a page wherever a terminal or a node may be that has not heard it.
func (r *Router) spread(page link.Page, from Peer) {
	r.Pages++
	payload := page.Encode()
	for _, p := range r.ports {
		// On a LAN all have heard what we have. On a radio, or at the hub of a tunnel, they may not.
		heard := p.Number == from.Port && !p.Medium.Radio() && p.Medium != chain.MediumTunnel
		for _, vlan := range r.vlans(p) {
			if p.Up && (!heard || vlan != from.VLAN) {
				r.output.Frames = append(r.output.Frames, Frame{To: Peer{Port: p.Number, VLAN: vlan, Address: chain.Group()}, Payload: payload})
			}
		}
	}
}
