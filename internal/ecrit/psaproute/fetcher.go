package psaproute

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/ecrit/lost"
	"github.com/emsvc/emsvc/internal/ecrit/pidf"
	"github.com/emsvc/emsvc/internal/ecrit/serviceurn"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

const (
	// While no server can be reached, queries are held back for a time that doubles from minBackoff to maxBackoff.
	minBackoff, maxBackoff = time.Second, 30 * time.Second
	// prefetchInterval is the time between two checks for prefetched mappings that are due for a refresh.
	prefetchInterval = 15 * time.Second
	// maxMisses limits the cache misses that wait to be fetched.
	maxMisses = 256
)

// fetcher fills the cache from the LoST servers, and saves it to disk. The package comment has the rules for its lock.
type fetcher struct {
	client   *lost.Client
	services []string // These are the URNs to prefetch.
	path     string   // This names the cache file, and is empty if there is none.
	servers  string   // This is a digest of the configured servers.
	log      *slog.Logger

	misses       chan query    // Calls put here the queries that the cache had no fresh answer to.
	knownChanged nowait.Signal // It wakes the prefetch loop.
	cacheChanged nowait.Signal // It wakes the save loop.

	mu                   sync.Mutex
	cache                cache
	known                []locationKey // These are the locations to prefetch. The slice is replaced, and never changed in place.
	backoff              time.Duration
	backoffUntil         time.Time
	outage               error // This is the failure that started the back-off.
	diskAlarm, sizeAlarm string
}

func newFetcher(c Config, o Options, roots *x509.CertPool, now time.Time) *fetcher {
	f := &fetcher{
		client:       newClient(c, o, roots),
		services:     []string{serviceurn.SOS},
		servers:      fmt.Sprintf("%.8x", sha256.Sum256(fmt.Append(nil, c.LoSTDomain, c.LoST))),
		log:          cmp.Or(o.Log, slog.New(slog.DiscardHandler)),
		misses:       make(chan query, maxMisses),
		knownChanged: nowait.NewSignal(),
		cacheChanged: nowait.NewSignal(),
		cache:        newCache(),
	}
	if c.LoSTServices == nil {
		c.LoSTServices = []string{"police", "fire", "ambulance"}
	}
	for _, name := range c.LoSTServices {
		if urn, _ := parseConfiguredService(name); !slices.Contains(f.services, urn) {
			f.services = append(f.services, urn)
		}
	}
	if o.StateDir != "" {
		f.path = filepath.Join(o.StateDir, cacheFile)
	}
	f.load(now)
	return f
}

// locked runs work under the lock, and releases the lock even if work panics.
func (f *fetcher) locked(work func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	work()
}

// lookUp returns the cached answer. If the answer is missing or due for a refresh, it queues the query for the next call.
func (f *fetcher) lookUp(now time.Time, q query) (answer, *mapping) {
	f.mu.Lock()
	defer f.mu.Unlock()
	a := f.cache.best(now, q)
	if !now.Before(a.Due) {
		nowait.Send(f.misses, q) // If the queue is full, the next call tries again.
	}
	return a, f.cache.mappings[a.Mapping]
}

// missing returns the queries for a service, and for its parents, that the cache has no fresh answer to.
func (f *fetcher) missing(now time.Time, urn string, keys []locationKey) (queries []query) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, service := range serviceurn.Lineage(urn) {
		for _, key := range keys {
			q := query{service, key}
			cached := f.cache.best(now, q)
			if q.validates() {
				cached = f.cache.exact(q)
			}
			if !cached.fresh(now) {
				queries = append(queries, q)
			}
		}
	}
	return queries
}

// currentOutage returns the error that started the back-off, or nil if queries may be sent.
func (f *fetcher) currentOutage(now time.Time) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if now.Before(f.backoffUntil) {
		return f.outage
	}
	return nil
}

// send sends one query to the servers, and caches the result. A refusal such as notFound is an answer, not an error.
// The path lists the LoST servers that a forwarded request has passed through.
func (f *fetcher) send(ctx context.Context, clock func() time.Time, q query, path []string) error {
	if outage := f.currentOutage(clock()); outage != nil {
		return outage
	}
	reply, err := f.client.Find(ctx, lost.Query{
		Service: q.service, Address: q.locationKey.Address, Area: pidf.Area{Centre: q.locationKey.position()}, Path: path, Validate: q.validates(),
	})
	now := clock()
	reported, responded := errors.AsType[*lost.Error](err)
	var update mappingUpdate
	switch {
	case err == nil:
		update = updateFromReply(now, q, reply)
	case responded && reported.Final():
		update = updateFromRefusal(now, q, reported)
		err = nil
	case ctx.Err() != nil:
		return fmt.Errorf("LoST did not answer in time: %w", ctx.Err())
	default:
		err = fmt.Errorf("LoST: %w", err)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case err == nil:
		f.cache.store(now, q, update)
		f.cacheChanged.Raise()
	case responded:
		f.cache.postpone(now, q)
	default:
		// Queries that fail together double the back-off only once.
		if !now.Before(f.backoffUntil) {
			f.backoff = min(max(2*f.backoff, minBackoff), maxBackoff)
		}
		f.outage, f.backoffUntil = err, now.Add(f.backoff)
		return err
	}
	f.outage, f.backoff, f.backoffUntil = nil, 0, time.Time{}
	return err
}

// refresh sends a query if it is due, and reports whether the servers can be reached.
func (f *fetcher) refresh(ctx context.Context, clock func() time.Time, q query) (reachable bool) {
	var due bool
	f.locked(func() { due = f.cache.due(clock(), q) })
	if !due {
		return true
	}
	err := f.send(ctx, clock, q, nil)
	if err != nil {
		f.log.Debug("no LoST mapping", "service", q.service, "error", err)
	}
	_, responded := errors.AsType[*lost.Error](err)
	return err == nil || responded
}

// prefetch refreshes the mappings of all known locations, those for sos first. It returns the time until its next run.
func (f *fetcher) prefetch(ctx context.Context, clock func() time.Time) (wait time.Duration) {
	var known []locationKey
	f.locked(func() { known = f.known })
	// The start is random, so that a location that makes the server fail cannot starve the locations after it.
	start := rand.IntN(len(known) + 1)
	for _, service := range f.services {
		for i := range known {
			q := query{service, known[(start+i)%len(known)]}
			if ctx.Err() != nil || !f.refresh(ctx, clock, q) {
				f.locked(func() { wait = f.backoffUntil.Sub(clock()) })
				return wait
			}
		}
	}
	return prefetchInterval
}

// run fetches and saves mappings until ctx ends, and then saves any last changes.
func (f *fetcher) run(ctx context.Context, clock func() time.Time) {
	defer f.client.HTTP.CloseIdleConnections()
	f.runLoops(ctx, clock)
	if len(f.cacheChanged) > 0 {
		if err := f.save(); err != nil {
			f.log.Warn("LoST mappings are not saved", "error", err)
		}
	}
}

// runLoops leaves no goroutine behind even if it panics, so a restart never has two loops that write the cache file.
func (f *fetcher) runLoops(ctx context.Context, clock func() time.Time) {
	var loops task.Group
	defer loops.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	loops.Go(ctx, func() { f.saveLoop(ctx) })
	loops.Go(ctx, func() { f.fetchMissesLoop(ctx, clock) })
	for ctx.Err() == nil {
		wait := f.prefetch(ctx, clock)
		select {
		case <-time.After(wait):
		case <-f.knownChanged:
		case <-ctx.Done():
		}
	}
}

// fetchMissesLoop sends the queries that calls have queued, in order.
func (f *fetcher) fetchMissesLoop(ctx context.Context, clock func() time.Time) {
	for {
		select {
		case <-ctx.Done():
			return
		case q := <-f.misses:
			f.refresh(ctx, clock, q)
		}
	}
}

func (f *fetcher) alarms(now time.Time) (alarms []string) {
	for _, problem := range f.client.Failures() {
		alarms = append(alarms, "LoST: "+problem+"; check routing.lost, and that the PONA can reach the server")
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	expired := 0
	for _, e := range f.cache.entries {
		if e.known && slices.ContainsFunc(e.Answers, func(a answer) bool { return a.Mapping != "" && !a.NoCache && a.expired(now) }) {
			expired++
		}
	}
	if expired > 0 {
		alarms = append(alarms, fmt.Sprintf("LoST: expired mappings are in use for %d of %d known addresses and positions; check that the LoST server answers", expired, len(f.known)))
	}
	return slices.DeleteFunc(append(alarms, f.diskAlarm, f.sizeAlarm), func(alarm string) bool { return alarm == "" })
}
