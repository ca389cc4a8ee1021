package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/emsvc/emsvc/internal/util/nowait"
)

const (
	pollEvery      = 500 * time.Millisecond
	purgeEvery     = time.Second
	scanLocalEvery = time.Minute
	// rereadEvery is how often the whole bucket is read again. That makes up for a Merge that failed, and for records that NATS has lost.
	rereadEvery = 10 * time.Minute
	// batch is how many records are read or written before the other direction has a turn.
	batch = 256
)

// store synchronises the key-value bucket with the PONA's own stores, in both directions.
type store struct {
	*Cluster
	wake    nowait.Signal
	scanDue atomic.Bool
	state   atomic.Pointer[storeState] // nil while JetStream does not answer

	// identity is the description of the bucket that index and cursor refer to. It changes when the bucket is recreated.
	identity                string
	index                   map[string]entry // by subject, without values
	cursor                  uint64           // every revision up to here has been read
	reread, scanned, purged time.Time
}

type storeState struct {
	replicas, replicasWanted int
	caughtUp                 bool
}

func newStore(c *Cluster) *store { return &store{Cluster: c, wake: nowait.NewSignal()} }

func (s *store) scanSoon() {
	s.scanDue.Store(true)
	s.wake.Raise()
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
	s.identity = "" // The bucket may have lost records while it was unreachable, so it is read again.
	for {
		caughtUp, err := s.step(ctx, b)
		if err != nil {
			return err
		}
		s.state.Store(&storeState{b.stream.CachedInfo().Config.Replicas, s.replicasWanted(js), caughtUp})
		s.problems.clear(storePart)
		if caughtUp && s.backlog.size() == 0 && !sleep(ctx, s.wake, pollEvery) {
			return ctx.Err()
		}
	}
}

// step reads one batch of records from the bucket, writes one batch from the backlog, and purges expired records.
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
		s.scanDue.Store(true)
	}
	caughtUp, err = s.read(ctx, b, info.State.LastSeq)
	if err != nil {
		return false, err
	}
	if caughtUp && (s.scanDue.Swap(false) || s.backlog.takeOverflow() || time.Since(s.scanned) > scanLocalEvery) {
		s.scanLocal()
		s.addReplicas(ctx, b.js, info.Config)
	}
	for _, r := range s.backlog.peek(batch) {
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
		s.cursor = e.revision
		if e.revision == 0 {
			s.cursor = last
		} else if s.index[e.subject].revision != e.revision {
			s.learn(ctx, e)
		}
	}
	return s.cursor >= last, nil
}

// learn indexes an entry that was read from the bucket, and queues its record for [Options.Merge].
func (s *store) learn(ctx context.Context, e entry) {
	s.addToIndex(e)
	if !e.readable {
		// Scan in a second, to overwrite the entry with the local copy. Doing so at once would make
		// two PONAs with different formats overwrite each other in a tight loop.
		if soon := time.Now().Add(time.Second - scanLocalEvery); soon.Before(s.scanned) {
			s.scanned = soon
		}
	} else if !e.expired() {
		select {
		case s.merges <- e.Record:
		case <-ctx.Done():
		}
	}
}

// addToIndex records an entry's version, without its value.
func (s *store) addToIndex(e entry) {
	e.Record = Record{Version: e.Version, Expires: e.Expires}
	s.index[e.subject] = e
}

// scanLocal queues the local records that the bucket lacks. It makes no request to NATS, because [Options.Local] may hold a lock.
func (s *store) scanLocal() {
	for r := range s.options.Local {
		if !r.expired() && !s.index[s.recordSubject(r)].covers(r.Version) {
			r.Value = bytes.Clone(r.Value)
			s.backlog.add(r)
		}
	}
	s.scanned = time.Now()
}

// write stores one record. If another PONA wrote first, the record stays in the backlog, and the next step compares the versions again.
func (s *store) write(ctx context.Context, b bucket, r Record) error {
	subject := s.recordSubject(r)
	if old := s.index[subject]; !old.covers(r.Version) && (!r.expired() || old.revision != 0) {
		e, err := b.swap(ctx, subject, old.revision, r)
		switch {
		case errors.Is(err, errWriteConflict):
			delete(s.index, subject)
			e, err = b.get(ctx, subject)
			if e.revision != 0 {
				s.learn(ctx, e)
			}
			return err
		case errors.Is(err, nats.ErrMaxPayload):
			s.problems.raiseBriefly(oversizePart, fmt.Errorf("%d bytes of kind %s", len(r.Value), r.Kind))
		case err != nil:
			return err
		default:
			s.addToIndex(e)
			if e.revision == s.cursor+1 {
				s.cursor++ // There is no need to read this write back.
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
		purged++
		if purged == batch {
			s.wake.Raise()
			return nil
		}
	}
	s.purged = time.Now()
	return nil
}
