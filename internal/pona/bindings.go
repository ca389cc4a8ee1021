package pona

import (
	"context"
	"errors"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/util/ratelimit"
)

const (
	retrySaving   = time.Second
	expireSaving  = time.Minute
	scrubInterval = 10 * time.Minute
	// After a burst of writes, a crowd of changes shares one in each interval. A lone call never waits for that.
	writeBurst, writeInterval = 16, 50 * time.Millisecond
)

// bindings stands between calls and the disk: a binding can be used at once,
// and stays in memory for as long as the disk will not take it.
type bindings struct {
	store   *callback.Store // nil if it would not open
	changed chan struct{}
	// Only [PONA.keepSaved] uses these.
	traces   bool
	scrubbed time.Time

	mu sync.Mutex
	// bound has when each connection's binding expires, in Unix nanoseconds. With it, a new call reads nothing from the disk.
	bound   map[chain.ConnectionID]int64
	unsaved map[chain.ConnectionID]*callback.Binding
	tokens  map[string]chain.ConnectionID // of the unsaved
}

func openBindings(path string, health *health) *bindings {
	store, err := callback.Open(path)
	if err != nil {
		health.warn("callbacks will not survive a restart: " + err.Error())
	}
	return &bindings{
		store: store, traces: store != nil, changed: make(chan struct{}, 1),
		bound: map[chain.ConnectionID]int64{}, unsaved: map[chain.ConnectionID]*callback.Binding{}, tokens: map[string]chain.ConnectionID{},
	}
}

// put reports whether a binding is later than any that is waiting.
func (b *bindings) put(binding callback.Binding) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if waiting := b.unsaved[binding.Connection]; waiting != nil && versionOf(*waiting).Compare(versionOf(binding)) > 0 {
		return false
	}
	b.unsaved[binding.Connection], b.tokens[binding.Token] = &binding, binding.Connection
	wake(b.changed)
	return true
}

// note records that a connection has a binding.
func (b *bindings) note(binding callback.Binding) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.bound[binding.Connection] = binding.Expires.UnixNano()
}

// all yields each binding that has not expired, and may follow it with a later version.
func (b *bindings) all() iter.Seq[callback.Binding] {
	return func(yield func(callback.Binding) bool) {
		b.mu.Lock()
		waiting := slices.Collect(maps.Values(b.unsaved))
		b.mu.Unlock()
		now := time.Now()
		if b.store != nil {
			for binding := range b.store.All(now) {
				if !yield(binding) {
					return
				}
			}
		}
		for _, binding := range waiting {
			if now.Before(binding.Expires) && !yield(*binding) {
				return
			}
		}
	}
}

// expire removes the bindings whose window has closed, and now and then their traces in the file.
func (b *bindings) expire(now time.Time) error {
	b.mu.Lock()
	maps.DeleteFunc(b.bound, func(_ chain.ConnectionID, expires int64) bool { return expires < now.UnixNano() })
	b.mu.Unlock()
	if b.store == nil {
		return nil
	}
	removed, err := b.store.Expire(now)
	if b.traces = b.traces || removed; err == nil && b.traces && now.Sub(b.scrubbed) >= scrubInterval {
		err = b.store.Scrub()
		b.traces, b.scrubbed = err != nil, now
	}
	return err
}

func (b *bindings) byConnection(id chain.ConnectionID) (callback.Binding, error) {
	b.mu.Lock()
	binding := b.unsaved[id]
	_, bound := b.bound[id]
	b.mu.Unlock()
	switch now := time.Now(); {
	case binding != nil && now.Before(binding.Expires):
		return *binding, nil
	case bound && b.store != nil:
		return b.store.ByConnection(now, id)
	}
	return callback.Binding{}, callback.ErrNotFound
}

func (b *bindings) byToken(token string) (callback.Binding, error) {
	b.mu.Lock()
	id, unsaved := b.tokens[token]
	b.mu.Unlock()
	switch {
	case unsaved:
		return b.byConnection(id)
	case b.store != nil:
		return b.store.ByToken(time.Now(), token)
	}
	return callback.Binding{}, callback.ErrNotFound
}

// save writes all that is waiting in one transaction.
func (b *bindings) save() (err error) {
	b.mu.Lock()
	waiting := slices.Collect(maps.Values(b.unsaved))
	b.mu.Unlock()
	if b.store != nil && len(waiting) > 0 {
		batch := make([]callback.Binding, len(waiting))
		for i, binding := range waiting {
			batch[i] = *binding
		}
		err = b.store.Put(batch...)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, binding := range waiting {
		if done := b.store != nil && err == nil || time.Now().After(binding.Expires); done && b.unsaved[binding.Connection] == binding {
			delete(b.unsaved, binding.Connection)
			delete(b.tokens, binding.Token)
		}
	}
	return err
}

func (b *bindings) close() error {
	if b.store == nil {
		return nil
	}
	return errors.Join(b.save(), b.store.Close())
}

// keepSaved does all of the PONA's writing, so that no call waits for the disk.
func (p *PONA) keepSaved(ctx context.Context) {
	retry, expire := time.NewTicker(retrySaving), time.NewTicker(expireSaving)
	for writes := new(ratelimit.Bucket); ; {
		var err error
		select {
		case <-ctx.Done():
			return
		case <-p.bindings.changed:
			for !writes.Take(time.Now(), writeBurst, writeInterval) {
				time.Sleep(writeInterval)
			}
		case <-retry.C:
		case now := <-expire.C:
			p.callers.expire(now)
			p.numbers.expire(now)
			p.elsewhere.expire(now)
			err = p.bindings.expire(now)
		}
		if err := errors.Join(err, p.bindings.save(), p.places.Save()); err != nil {
			p.health.raise(diskFailed, "cannot write to the state directory, so callbacks may not survive a restart: "+err.Error())
		}
	}
}
