package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	pollEvery  = 500 * time.Millisecond
	purgeEvery = time.Second
	walkEvery  = time.Minute
	// rereadEvery makes up for a Merge that failed, and for anything that NATS has lost.
	rereadEvery = 10 * time.Minute
	// batch is how many records are read or written before the other direction has a turn.
	batch = 256
)

// store keeps the bucket and the embedded stores level with each other.
type store struct {
	*Cluster
	wake    bell
	walkDue atomic.Bool
	state   atomic.Pointer[storeState] // nil while JetStream does not answer

	identity               string           // of the bucket that the rest is about
	index                  map[string]entry // by subject, without values
	cursor                 uint64           // every revision up to here has been read
	reread, walked, purged time.Time
}

type storeState struct {
	replicas, replicasWanted int
	caughtUp                 bool
}

func newStore(c *Cluster) *store { return &store{Cluster: c, wake: newBell()} }

func (s *store) walkSoon() {
	s.walkDue.Store(true)
	s.wake.ring()
}

func (s *store) serve(ctx context.Context, conn *connection) error {
	defer s.state.Store(nil)
	js, ctx, err := conn.jetStream(ctx)
	if err != nil {
		return err
	}
	b, err := s.openBucket(ctx, js)
	if err != nil {
		return err
	}
	s.identity = "" // a bucket that was out of reach may have lost anything
	for {
		caughtUp, err := s.step(ctx, b)
		if err != nil {
			return err
		}
		s.state.Store(&storeState{b.stream.CachedInfo().Config.Replicas, s.replicasWanted(js), caughtUp})
		s.troubles.clear(storePart)
		if caughtUp && s.backlog.size() == 0 && !s.wake.wait(ctx, pollEvery) {
			return ctx.Err()
		}
	}
}

func (s *store) step(ctx context.Context, b bucket) (caughtUp bool, err error) {
	info, err := b.stream.Info(ctx)
	if err != nil {
		return false, err
	}
	if leaderless(info) {
		return false, errors.New("the bucket has no leader")
	}
	if info.Config.Description != s.identity || info.State.LastSeq < s.cursor || time.Since(s.reread) > rereadEvery {
		s.identity, s.index, s.cursor, s.reread = info.Config.Description, map[string]entry{}, 0, time.Now()
		s.walkDue.Store(true)
	}
	if caughtUp, err = s.read(ctx, b, info.State.LastSeq); err != nil {
		return false, err
	}
	if caughtUp && (s.walkDue.Swap(false) || s.backlog.missedSome() || time.Since(s.walked) > walkEvery) {
		s.walk()
		s.grow(ctx, b.js, info.Config)
	}
	for _, r := range s.backlog.some(batch) {
		if err := s.write(ctx, b, r); err != nil {
			return false, err
		}
	}
	return caughtUp, s.purge(ctx, b)
}

func (s *store) read(ctx context.Context, b bucket, last uint64) (caughtUp bool, err error) {
	for n := 0; n < batch && s.cursor < last; n++ {
		e, err := b.next(ctx, s.cursor)
		if err != nil {
			return false, err
		}
		if s.cursor = e.revision; e.revision == 0 {
			s.cursor = last
		} else if s.index[e.subject].revision != e.revision {
			s.learn(ctx, e)
		}
	}
	return s.cursor >= last, nil
}

func (s *store) learn(ctx context.Context, e entry) {
	s.note(e)
	if !e.readable {
		// Soon, to mend it. Not at once, or two versions of this program would race to.
		if soon := time.Now().Add(time.Second - walkEvery); soon.Before(s.walked) {
			s.walked = soon
		}
	} else if !e.expired() {
		select {
		case s.merges <- e.Record:
		case <-ctx.Done():
		}
	}
}

func (s *store) note(e entry) {
	e.Record = Record{Version: e.Version, Expires: e.Expires}
	s.index[e.subject] = e
}

// walk asks nothing of NATS, because Local may hold a lock.
func (s *store) walk() {
	for r := range s.options.Local {
		if !r.expired() && !s.index[s.recordSubject(r)].covers(r.Version) {
			r.Value = bytes.Clone(r.Value)
			s.backlog.add(r)
		}
	}
	s.walked = time.Now()
}

// write leaves a record in the backlog if another PONA wrote first, for the next step to compare again.
func (s *store) write(ctx context.Context, b bucket, r Record) error {
	subject := s.recordSubject(r)
	if old := s.index[subject]; !old.covers(r.Version) && (!r.expired() || old.revision != 0) {
		e, err := b.swap(ctx, subject, old.revision, r)
		switch {
		case errors.Is(err, errOvertaken):
			delete(s.index, subject)
			if e, err = b.get(ctx, subject); e.revision != 0 {
				s.learn(ctx, e)
			}
			return err
		case errors.Is(err, nats.ErrMaxPayload):
			s.troubles.flash(oversizePart, fmt.Errorf("%d bytes of kind %s", len(r.Value), r.Kind))
		case err != nil:
			return err
		default:
			if s.note(e); e.revision == s.cursor+1 {
				s.cursor++ // no need to read it back
			}
		}
	}
	s.backlog.done(r)
	return nil
}

func (s *store) purge(ctx context.Context, b bucket) error {
	if time.Since(s.purged) < purgeEvery {
		return nil
	}
	purged := 0
	for subject, e := range s.index {
		if !e.expired() {
			continue
		}
		if err := b.purge(ctx, e); err != nil {
			return err
		}
		delete(s.index, subject)
		if purged++; purged == batch {
			s.wake.ring()
			return nil
		}
	}
	s.purged = time.Now()
	return nil
}
