package call

import (
	"fmt"
	"runtime/debug"
	"runtime/pprof"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/internal/pona/health"
)

const (
	// maxQueuedPackets may wait in a mailbox. That is over half a second of speech in both directions.
	maxQueuedPackets = 64
	// maxQueuedMessages may wait in a mailbox, or for a terminal to acknowledge them.
	// A PSAP's text beyond that is dropped, so that a hang-up never is.
	maxQueuedMessages = 1024
	// stuckAfter is far longer than any work under a session's lock takes, even on an overloaded PONA.
	stuckAfter = 10 * time.Second
)

// work is something to do under a session's lock.
type work func(now time.Time)

// sessionLock is a session's lock and its mailbox. The package comment says when to use which method.
// Its methods must be called without the lock, unless their comments say otherwise.
type sessionLock struct {
	mu sync.Mutex
	// owner is the session that the lock guards.
	owner *session
	// lockedAt is when the work under the lock began, in nanoseconds since the controller started. It is 0 between pieces of work.
	lockedAt      atomic.Int64
	reportedStuck atomic.Bool

	// backlog counts the work in the mailbox, and the piece that is being done.
	backlog   atomic.Int32
	mailboxMu sync.Mutex
	mailbox   []work
}

// withLock waits for the lock, and does the work.
func (l *sessionLock) withLock(do work) {
	l.mu.Lock()
	l.runAndUnlock(do)
}

// tryLock takes the lock if it is free and the mailbox is empty.
func (l *sessionLock) tryLock() bool {
	if l.backlog.Load() == 0 && l.mu.TryLock() {
		return true
	}
	l.reportIfStuck()
	return false
}

// reportIfStuck raises an alarm, once, if one piece of work has held the lock for too long.
// A stuck call blocks no shared goroutine, so the watchdog cannot see it.
func (l *sessionLock) reportIfStuck() {
	lockedAt := time.Duration(l.lockedAt.Load())
	if lockedAt == 0 || time.Since(l.owner.started)-lockedAt < stuckAfter || l.reportedStuck.Swap(true) {
		return
	}
	go func() {
		var stacks strings.Builder
		_ = pprof.Lookup("goroutine").WriteTo(&stacks, 1) // A Builder takes every write.
		l.owner.Health.RaiseBug("a call", "the call is stuck", stacks.String())
	}()
}

// runAndUnlock needs the lock. It does the work, sends the frames that are due, and sets the session's timer.
func (l *sessionLock) runAndUnlock(do work) {
	defer l.unlock()
	now := time.Now()
	l.lockedAt.Store(max(1, int64(now.Sub(l.owner.started))))
	do(now)
	l.owner.afterWork(now)
}

// unlock releases the lock. It must be deferred, because it also confines a panic to the session.
func (l *sessionLock) unlock() {
	defer l.mu.Unlock()
	defer l.lockedAt.Store(0)
	if value := recover(); value != nil {
		l.owner.Health.RaiseBug("a call", fmt.Sprint(value), string(debug.Stack()))
		l.owner.abort()
	}
}

// post has the work done by another goroutine, after all that is in the mailbox. It may be called with or without the lock.
func (l *sessionLock) post(do work) {
	l.mailboxMu.Lock()
	defer l.mailboxMu.Unlock()
	l.mailbox = append(l.mailbox, do)
	backlog := l.backlog.Add(1)
	if backlog == 1 {
		go l.drainMailbox()
	}
}

// tryOrPost does the work at once if it can, and otherwise posts it. It drops the work if the mailbox holds limit pieces.
func (l *sessionLock) tryOrPost(limit int32, do work) {
	if l.tryLock() {
		l.runAndUnlock(do)
	} else if l.hasRoom(limit) {
		l.post(do)
	}
}

// hasRoom reports whether the mailbox holds fewer than limit pieces. If not, it counts an overload.
func (l *sessionLock) hasRoom(limit int32) bool {
	if l.backlog.Load() < limit {
		return true
	}
	l.owner.Health.Count(health.Overloaded)
	return false
}

func (l *sessionLock) drainMailbox() {
	for remaining := int32(1); remaining > 0; {
		l.mailboxMu.Lock()
		batch := l.mailbox
		l.mailbox = nil
		l.mailboxMu.Unlock()
		for _, do := range batch {
			l.withLock(do)
			remaining = l.backlog.Add(-1)
		}
	}
}

// guard runs f, which may wait, without the lock. If f panics, the session is aborted.
func (l *sessionLock) guard(f func()) {
	returned := l.owner.Health.Guard("a call", f)
	if !returned {
		l.post(func(time.Time) { l.owner.abort() })
	}
}

// spawn is [sessionLock.guard] in a new goroutine. It may be called with or without the lock.
func (l *sessionLock) spawn(f func()) { go l.guard(f) }
