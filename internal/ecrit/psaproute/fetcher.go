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
)

const (
	// When no server can be reached, none is asked for a time that doubles between these.
	shortestPause, longestPause = time.Second, 30 * time.Second
	passInterval                = 15 * time.Second
	maxWanted                   = 256
)

// fetcher keeps the cache filled. Its lock is never held while it waits for a server or the disk.
type fetcher struct {
	client        *lost.Client
	services      []string // fetched ahead
	path, servers string
	log           *slog.Logger
	wanted        chan question // what calls have missed
	wake, changed chan struct{}

	mu                   sync.Mutex
	cache                cache
	known                []spot
	pause                time.Duration
	pausedUntil          time.Time
	outage               error
	diskAlarm, sizeAlarm string
}

func newFetcher(c Config, o Options, roots *x509.CertPool, now time.Time) *fetcher {
	f := &fetcher{
		client: newClient(c, o, roots), services: []string{serviceurn.SOS}, log: cmp.Or(o.Log, slog.New(slog.DiscardHandler)), cache: newCache(),
		servers: fmt.Sprintf("%.8x", sha256.Sum256(fmt.Append(nil, c.LoSTDomain, c.LoST))),
		wanted:  make(chan question, maxWanted), wake: make(chan struct{}, 1), changed: make(chan struct{}, 1),
	}
	if c.LoSTServices == nil {
		c.LoSTServices = []string{"police", "fire", "ambulance"}
	}
	for _, name := range c.LoSTServices {
		if urn, _ := configured(name); !slices.Contains(f.services, urn) {
			f.services = append(f.services, urn)
		}
	}
	if o.StateDir != "" {
		f.path = filepath.Join(o.StateDir, cacheFile)
	}
	f.load(now)
	return f
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// recall returns what is cached, and has it fetched for next time if that is due.
func (f *fetcher) recall(now time.Time, q question) (answer, *mapping) {
	f.mu.Lock()
	defer f.mu.Unlock()
	a := f.cache.best(now, q)
	if !now.Before(a.Due) {
		select {
		case f.wanted <- q:
		default: // the next call asks again
		}
	}
	return a, f.cache.mappings[a.Mapping]
}

// ask puts one question to the servers. A refusal is an answer, and no error.
func (f *fetcher) ask(ctx context.Context, clock func() time.Time, q question, path []string) error {
	f.mu.Lock()
	paused, outage := clock().Before(f.pausedUntil), f.outage
	f.mu.Unlock()
	if paused {
		return outage
	}
	reply, err := f.client.Find(ctx, lost.Query{
		Service: q.service, Address: q.spot.Address, Area: pidf.Area{Centre: q.spot.position()}, Path: path, Validate: q.validates(),
	})
	now := clock()
	reported, alive := errors.AsType[*lost.Error](err)
	var l lesson
	switch {
	case err == nil:
		l = learn(now, q, reply)
	case alive && reported.Final():
		l, err = refused(now, q, reported), nil
	case ctx.Err() != nil:
		return fmt.Errorf("LoST did not answer in time: %w", ctx.Err())
	default:
		err = fmt.Errorf("LoST: %w", err)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case err == nil:
		f.cache.store(now, q, l)
		signal(f.changed)
	case alive:
		f.cache.postpone(now, q)
	default:
		if !now.Before(f.pausedUntil) {
			f.pause = min(max(2*f.pause, shortestPause), longestPause)
		}
		f.outage, f.pausedUntil = err, now.Add(f.pause)
		return err
	}
	f.outage, f.pause, f.pausedUntil = nil, 0, time.Time{}
	return err
}

// refresh asks if it is time to, and reports whether the servers can be reached.
func (f *fetcher) refresh(ctx context.Context, clock func() time.Time, q question) (reachable bool) {
	f.mu.Lock()
	due := f.cache.due(clock(), q)
	f.mu.Unlock()
	if !due {
		return true
	}
	err := f.ask(ctx, clock, q, nil)
	if err != nil {
		f.log.Debug("no LoST mapping", "service", q.service, "error", err)
	}
	_, alive := errors.AsType[*lost.Error](err)
	return err == nil || alive
}

// pass goes over the known places, sos first, and returns when to do so again.
func (f *fetcher) pass(ctx context.Context, clock func() time.Time) time.Duration {
	f.mu.Lock()
	known := f.known
	f.mu.Unlock()
	start := rand.IntN(len(known) + 1) // so that a place that breaks the server cannot starve those after it
	for _, service := range f.services {
		for i := range known {
			if ctx.Err() != nil || !f.refresh(ctx, clock, question{service, known[(start+i)%len(known)]}) {
				f.mu.Lock()
				defer f.mu.Unlock()
				return f.pausedUntil.Sub(clock())
			}
		}
	}
	return passInterval
}

func (f *fetcher) run(ctx context.Context, clock func() time.Time) {
	var tasks task.Group
	tasks.Go(ctx, func() { f.keepSaved(ctx) })
	tasks.Go(ctx, func() {
		for {
			select {
			case <-ctx.Done():
				return
			case q := <-f.wanted:
				f.refresh(ctx, clock, q)
			}
		}
	})
	for ctx.Err() == nil {
		select {
		case <-time.After(f.pass(ctx, clock)):
		case <-f.wake:
		case <-ctx.Done():
		}
	}
	tasks.Wait()
	f.client.HTTP.CloseIdleConnections()
	if len(f.changed) > 0 {
		if err := f.save(); err != nil {
			f.log.Warn("LoST's mappings are not saved", "error", err)
		}
	}
}

func (f *fetcher) alarms(now time.Time) (alarms []string) {
	for _, failure := range f.client.Failures() {
		alarms = append(alarms, "LoST: "+failure)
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
		alarms = append(alarms, fmt.Sprintf("LoST: expired mappings are in use for %d of %d known addresses and positions", expired, len(f.known)))
	}
	return slices.DeleteFunc(append(alarms, f.diskAlarm, f.sizeAlarm), func(alarm string) bool { return alarm == "" })
}
