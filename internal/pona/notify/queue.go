package notify

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

// shutdownGrace is how long a send may continue once the PONA is stopping. It is short because calls are
// silent until the next process has started, and that process sends the notice again.
const shutdownGrace = 250 * time.Millisecond

var format = statefile.Format[backlog]{Name: "notifications", Version: 1, MaxSize: 256 << 20}

// Options connect a queue to its PONA. The functions must not block.
type Options struct {
	// Path is the file in which the queue is saved.
	Path string
	// Hold delays the notices that an earlier process left, so that another PONA can first report that it has delivered them.
	Hold time.Duration
	// Delivered is called when a notice about a call has been delivered, with the time until which that is remembered.
	Delivered func(Receipt, time.Time)
	// Trouble raises an alarm.
	Trouble func(text string)
}

// Queue delivers each notice at least once, and sends without waiting for the disk. It is safe for concurrent use.
type Queue struct {
	options      Options
	due, unsaved nowait.Signal
	channels     atomic.Pointer[[]Channel]

	mu      sync.Mutex
	backlog backlog
	counts  Counts
}

// Counts counts deliveries. A notice counts once for each channel that it goes to.
type Counts struct{ Sent, Failures, Abandoned, Waiting uint64 }

// Open reads the saved queue. It returns a usable queue even with an error. That queue works from memory, and leaves the file alone.
func Open(o Options, channels []Channel) (*Queue, error) {
	q := &Queue{options: o, due: nowait.NewSignal(), unsaved: nowait.NewSignal()}
	q.channels.Store(&channels)
	q.backlog = backlog{Waiting: map[Receipt]*delivery{}, Delivered: map[Receipt]time.Time{}}
	stored, err := format.Read(o.Path)
	if errors.Is(err, os.ErrNotExist) {
		return q, nil
	} else if err != nil {
		q.options.Path = ""
		return q, err
	}
	maps.Copy(q.backlog.Delivered, stored.Delivered)
	for receipt, d := range stored.Waiting {
		if d != nil {
			d.due = time.Now().Add(o.Hold)
			q.backlog.Waiting[receipt] = d
		}
	}
	return q, nil
}

func (q *Queue) locked(f func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	f()
}

// SetChannels replaces the channels. It retries the waiting notices at once, because the new configuration may have fixed their channel.
func (q *Queue) SetChannels(channels []Channel) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.channels.Store(&channels)
	for _, d := range q.backlog.Waiting {
		d.due = time.Time{}
	}
	q.due.Raise()
}

// Wants reports whether any channel subscribes to an event. It takes no lock.
func (q *Queue) Wants(e Event) bool {
	return slices.ContainsFunc(*q.channels.Load(), func(c Channel) bool { return slices.Contains(c.Events, e) })
}

// Post queues a notice for each channel that subscribes to it, and has not had it already.
func (q *Queue) Post(n Notice) {
	for _, c := range audience(*q.channels.Load(), n) {
		dropped := false
		q.locked(func() {
			dropped = q.backlog.add(n, c)
			if dropped {
				q.counts.Abandoned++
			}
		})
		q.due.Raise()
		q.unsaved.Raise()
		if dropped {
			q.options.Trouble("notifications have been dropped: too many were waiting for " + c.String() + "; check the recipient with `pona notify test`")
		}
	}
}

// Settle records a delivery that another PONA has made, so that this one does not repeat it.
func (q *Queue) Settle(receipt Receipt, until time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	isNew := q.backlog.settle(receipt, until)
	if isNew {
		q.unsaved.Raise()
	}
}

// Receipts returns the deliveries that are remembered, with the time at which each is forgotten.
func (q *Queue) Receipts() map[Receipt]time.Time {
	q.mu.Lock()
	defer q.mu.Unlock()
	return maps.Clone(q.backlog.Delivered)
}

// Status returns the counts, and an alarm for each channel on which a failed notice is still waiting.
func (q *Queue) Status() (counts Counts, alarms []string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	problems := map[string]string{}
	for _, d := range q.backlog.Waiting {
		problems[d.Channel] = max(problems[d.Channel], d.problem)
	}
	for _, c := range *q.channels.Load() {
		if problem := problems[c.key()]; problem != "" {
			alarms = append(alarms, fmt.Sprintf("cannot notify %s: %s; check the recipient with `pona notify test`", c, problem))
		}
	}
	counts = q.counts
	counts.Waiting = uint64(len(q.backlog.Waiting))
	return counts, slices.Compact(alarms)
}

// Run sends notices and saves the queue until ctx ends. It can be called again after a panic.
func (q *Queue) Run(ctx context.Context) {
	q.sendAndSave(ctx)
	if len(q.unsaved) > 0 {
		q.save()
	}
}

// sendAndSave returns, or passes a panic on, only once all its goroutines have ended.
func (q *Queue) sendAndSave(ctx context.Context) {
	ctx, stopSaving := context.WithCancel(ctx)
	sending, stopSending := context.WithCancel(context.WithoutCancel(ctx))
	defer stopSending()
	var running task.Group
	defer func() {
		stopSaving()
		grace := time.AfterFunc(shutdownGrace, stopSending)
		defer grace.Stop()
		running.Wait()
	}()
	running.Go(ctx, func() { q.saveLoop(ctx) })
	for ctx.Err() == nil {
		next, abandoned := q.dispatch(sending, &running)
		if abandoned > 0 {
			q.options.Trouble("notifications have been dropped: they could not be delivered within a day; check the recipients with `pona notify test`")
		}
		select {
		case <-ctx.Done():
		case <-q.due:
		case <-time.After(time.Until(next)):
		}
	}
}

// dispatch starts the sends that are due, and drops the notices that are too old. It returns when to call it again.
func (q *Queue) dispatch(ctx context.Context, running *task.Group) (next time.Time, abandoned int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	channels := map[string]Channel{}
	for _, c := range *q.channels.Load() {
		channels[c.key()] = c
	}
	abandoned, changed := q.backlog.expire(time.Now(), func(key string) bool { return channels[key].Send != nil })
	q.counts.Abandoned += uint64(abandoned)
	if changed {
		q.unsaved.Raise()
	}
	due, next := q.backlog.take(time.Now())
	for _, receipt := range due {
		d := *q.backlog.Waiting[receipt]
		running.Go(ctx, func() { q.send(ctx, receipt, d.Notice, channels[d.Channel]) })
	}
	return next, abandoned
}

var errCrashed = errors.New("the sender has crashed")

func (q *Queue) send(ctx context.Context, receipt Receipt, n Notice, c Channel) {
	ctx, cancel := context.WithTimeout(ctx, SendTimeout)
	defer cancel()
	err := errCrashed
	defer func() { q.record(receipt, n, err) }() // This runs after a panic too, or the notice would never be retried.
	err = c.Send(ctx, n)
}

// record stores the result of a send.
func (q *Queue) record(receipt Receipt, n Notice, err error) {
	defer q.due.Raise()
	if err != nil {
		problem := oneLine(err.Error(), 300)
		q.locked(func() {
			q.counts.Failures++
			q.backlog.failed(time.Now(), receipt, problem)
		})
		return
	}
	// Only a notice about a call needs a receipt, because only that can be posted again, here or at another PONA.
	until := time.Now().Add(noticeLife)
	q.locked(func() {
		q.counts.Sent++
		delete(q.backlog.Waiting, receipt)
		if n.Call != nil {
			q.backlog.settle(receipt, until)
		}
	})
	q.unsaved.Raise()
	if n.Call != nil {
		q.options.Delivered(receipt, until)
	}
}

// saveLoop saves the queue after each change, and retries once a second while that fails.
func (q *Queue) saveLoop(ctx context.Context) {
	for q.unsaved.Await(ctx) {
		saved := q.save()
		if saved {
			continue
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(firstPause):
		}
	}
}

// save writes the queue to its file. If that fails or panics, the queue is marked as unsaved again.
func (q *Queue) save() (saved bool) {
	if q.options.Path == "" {
		return true
	}
	defer func() {
		if !saved {
			q.unsaved.Raise()
		}
	}()
	// The stored fields of a delivery never change, so the copy can be encoded without the lock.
	var snapshot backlog
	q.locked(func() { snapshot = backlog{maps.Clone(q.backlog.Waiting), maps.Clone(q.backlog.Delivered)} })
	err := format.Write(q.options.Path, snapshot)
	if err != nil {
		q.options.Trouble("notifications may not survive a restart: " + err.Error() + "; check the state directory's free space and permissions")
	}
	return err == nil
}
