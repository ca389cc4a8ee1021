package psaproute

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"sync"

	"github.com/emsvc/emsvc/internal/ecrit/serviceurn"
	"github.com/emsvc/emsvc/location"
)

// Run fetches, refreshes and saves mappings until ctx ends. Only the daemon calls it.
func (r *Router) Run(ctx context.Context) {
	if r.lost == nil {
		<-ctx.Done()
		return
	}
	r.lost.run(ctx, r.now)
}

// Know replaces the places to fetch ahead. It is done with the sequence when it returns, and waits for no server.
func (r *Router) Know(places iter.Seq[location.Location]) {
	f := r.lost
	if f == nil {
		return
	}
	spots, alarm := distinct(places)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.known, f.sizeAlarm = spots, alarm
	f.cache.know(r.now(), spots)
	signal(f.wake)
}

// Fetch asks LoST now for whatever is not fresh in the cache. It fails at once if the servers have just been unreachable.
// That no PSAP serves the place is no error.
func (r *Router) Fetch(ctx context.Context, service string, place location.Location) error {
	urn, _ := asked(service)
	return r.fetch(ctx, urn, place, nil)
}

func (r *Router) fetch(ctx context.Context, urn string, place location.Location, path []string) error {
	f := r.lost
	if f == nil {
		return nil
	}
	var open []question
	f.mu.Lock()
	for _, urn := range serviceurn.Lineage(urn) {
		for _, spot := range spotsOf(place) {
			q := question{urn, spot}
			if !f.cache.exact(q).fresh(r.now()) && (q.validates() || !f.cache.best(r.now(), q).fresh(r.now())) {
				open = append(open, q)
			}
		}
	}
	f.mu.Unlock()
	problems := make([]error, len(open))
	var all sync.WaitGroup
	for i, q := range open {
		all.Go(func() { problems[i] = f.ask(ctx, r.now, q, path) })
	}
	all.Wait()
	return cmp.Or(problems...)
}

// Invalid returns the RFC 5139 names of the elements that LoST has rejected, or "address" if it rejected the whole.
func (r *Router) Invalid(place location.Location) []string {
	address := spot{Address: place.Address().Civic}
	if r.lost == nil || address.isPoint() {
		return nil
	}
	r.lost.mu.Lock()
	defer r.lost.mu.Unlock()
	return slices.Clone(r.lost.cache.exact(question{serviceurn.SOS, address}).Invalid)
}
