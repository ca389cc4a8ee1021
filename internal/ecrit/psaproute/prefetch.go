package psaproute

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/ecrit/serviceurn"
	"github.com/emsvc/emsvc/location"
)

// Run fetches, refreshes and saves LoST mappings until ctx ends. Only the daemon calls it. It may be called again after
// it has returned or panicked.
func (r *Router) Run(ctx context.Context) {
	if r.lost == nil {
		<-ctx.Done()
		return
	}
	r.lost.run(ctx, r.now)
}

// Know replaces the locations whose LoST mappings are prefetched. It does not keep the sequence, and waits for no server.
func (r *Router) Know(locations iter.Seq[location.Location]) {
	f := r.lost
	if f == nil {
		return
	}
	keys, alarm := keysToPrefetch(locations)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.known, f.sizeAlarm = keys, alarm
	f.cache.setKnown(r.now(), keys)
	f.knownChanged.Raise()
}

// Fetch queries LoST for the mappings of a location that are not fresh in the cache, and waits for the answers. It
// fails at once during the back-off after an outage. It is not an error if no PSAP serves the location.
func (r *Router) Fetch(ctx context.Context, service string, loc location.Location) error {
	urn, _ := parseCallerService(service)
	return r.fetch(ctx, urn, loc, nil)
}

func (r *Router) fetch(ctx context.Context, urn string, loc location.Location, path []string) error {
	f := r.lost
	if f == nil {
		return nil
	}
	queries := f.missing(r.now(), urn, locationKeysOf(loc))
	problems := make([]error, len(queries))
	var all task.Group
	for i, q := range queries {
		all.Go(ctx, func() {
			// The context is that of a call or an HTTP request. A panic must fail this query, and not their task.
			crash := task.Recover(func() { problems[i] = f.send(ctx, r.now, q, path) })
			if crash != nil {
				f.log.Error("a LoST query has crashed", "panic", crash.Value, "stack", crash.Stack)
				problems[i] = crash
			}
		})
	}
	all.Wait()
	return cmp.Or(problems...)
}

// Invalid returns the RFC 5139 names of the elements that LoST validation has rejected, or "address" if the server
// rejected the whole address.
func (r *Router) Invalid(loc location.Location) []string {
	address := locationKey{Address: loc.Address().Civic}
	if r.lost == nil || address.isPoint() {
		return nil
	}
	r.lost.mu.Lock()
	defer r.lost.mu.Unlock()
	return slices.Clone(r.lost.cache.exact(query{serviceurn.SOS, address}).Invalid)
}
