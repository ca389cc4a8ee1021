package notify

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

// lastChance is what a send gets when the PONA stops: its next process would send it again, but calls wait for that process.
const lastChance = 250 * time.Millisecond

var format = statefile.Format[backlog]{Name: "notifications", Version: 1, MaxSize: 256 << 20}

// Options connect a queue to its PONA. The functions must not wait.
type Options struct {
	Path string
	// Hold keeps back what an earlier process left, so that another PONA can say that it has delivered it.
	Hold      time.Duration
	Delivered func(Receipt, time.Time)
	Trouble   func(text string)
}

// Queue delivers each notice at least once, and sends without waiting for the disk. It is safe for concurrent use.
type Queue struct {
	options      Options
	due, unsaved chan struct{}

	mu       sync.Mutex
	backlog  backlog
	channels []Channel
	counts   Counts
}

// Counts are of notices on channels.
type Counts struct{ Sent, Failures, Abandoned, Waiting uint64 }

// Open returns a queue even with an error. That one leaves the file alone, and works from memory.
func Open(o Options, channels []Channel) (*Queue, error) {
	q := &Queue{options: o, channels: channels, due: make(chan struct{}, 1), unsaved: make(chan struct{}, 1)}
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
			d.due, q.backlog.Waiting[receipt] = time.Now().Add(o.Hold), d
		}
	}
	return q, nil
}

// SetChannels takes a new configuration, which may be what the waiting notices needed.
func (q *Queue) SetChannels(channels []Channel) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.channels = channels
	for _, d := range q.backlog.Waiting {
		d.due = time.Time{}
	}
	nowait.Wake(q.due)
}

// Wants reports whether anybody is told of an event.
func (q *Queue) Wants(e Event) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.ContainsFunc(q.channels, func(c Channel) bool { return slices.Contains(c.Events, e) })
}

// Post queues a notice for those who want it, and have not had it.
func (q *Queue) Post(n Notice) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, c := range audience(q.channels, n) {
		if q.backlog.add(n, c) {
			q.counts.Abandoned++
			q.options.Trouble("notifications have been dropped: too many were waiting for " + c.String())
		}
		nowait.Wake(q.due, q.unsaved)
	}
}

// Settle takes another PONA's word that it has made a delivery.
func (q *Queue) Settle(receipt Receipt, until time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.backlog.settle(receipt, until) {
		nowait.Wake(q.unsaved)
	}
}

// Receipts returns the deliveries that are remembered, and until when.
func (q *Queue) Receipts() map[Receipt]time.Time {
	q.mu.Lock()
	defer q.mu.Unlock()
	return maps.Clone(q.backlog.Delivered)
}

// Status has an alarm for each channel on which a notice has failed, and is still waiting.
func (q *Queue) Status() (counts Counts, alarms []string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	problems := map[string]string{}
	for _, d := range q.backlog.Waiting {
		problems[d.Channel] = max(problems[d.Channel], d.problem)
	}
	for _, c := range q.channels {
		if problem := problems[c.key()]; problem != "" {
			alarms = append(alarms, fmt.Sprintf("cannot notify %s: %s", c, problem))
		}
	}
	counts = q.counts
	counts.Waiting = uint64(len(q.backlog.Waiting))
	return counts, slices.Compact(alarms)
}

// Run sends and saves until ctx ends.
func (q *Queue) Run(ctx context.Context) {
	sending, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	var tasks task.Group
	tasks.Go(ctx, func() { q.keepSaved(ctx) })
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-q.due:
		case <-time.After(time.Until(q.dispatch(sending, &tasks))):
		}
	}
	defer time.AfterFunc(lastChance, stop).Stop()
	tasks.Wait()
	if len(q.unsaved) > 0 {
		q.save()
	}
}

func (q *Queue) dispatch(ctx context.Context, tasks *task.Group) (next time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	channels := map[string]Channel{}
	for _, c := range q.channels {
		channels[c.key()] = c
	}
	abandoned, changed := q.backlog.expire(time.Now(), func(key string) bool { return channels[key].Send != nil })
	if q.counts.Abandoned += uint64(abandoned); abandoned > 0 {
		q.options.Trouble("notifications have been dropped: they could not be delivered within a day")
	}
	if changed {
		nowait.Wake(q.unsaved)
	}
	due, next := q.backlog.take(time.Now())
	for _, receipt := range due {
		d := *q.backlog.Waiting[receipt]
		tasks.Go(ctx, func() { q.send(ctx, receipt, d.Notice, channels[d.Channel]) })
	}
	return next
}

func (q *Queue) send(ctx context.Context, receipt Receipt, n Notice, c Channel) {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	err := errCrashed
	defer func() { q.record(receipt, n, err) }() // After a panic too, or the notice would never be sent again.
	err = c.Send(ctx, n)
}

var errCrashed = errors.New("the sender has crashed")

// record notes how a send went.
func (q *Queue) record(receipt Receipt, n Notice, err error) {
	until := time.Now().Add(noticeLife)
	if err == nil && n.Call != nil { // only a call can be known to another PONA
		q.options.Delivered(receipt, until)
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if err != nil {
		q.counts.Failures++
		q.backlog.failed(time.Now(), receipt, oneLine(err.Error(), 300))
		nowait.Wake(q.due)
		return
	}
	q.counts.Sent++
	if delete(q.backlog.Waiting, receipt); n.Call != nil {
		q.backlog.settle(receipt, until)
	}
	nowait.Wake(q.due, q.unsaved)
}

func (q *Queue) keepSaved(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-q.unsaved:
		}
		if !q.save() {
			nowait.Wake(q.unsaved)
			select {
			case <-ctx.Done():
			case <-time.After(firstPause):
			}
		}
	}
}

func (q *Queue) save() (saved bool) {
	if q.options.Path == "" {
		return true
	}
	q.mu.Lock()
	// What is stored of a delivery never changes, so it can be read without the lock.
	snapshot := backlog{maps.Clone(q.backlog.Waiting), maps.Clone(q.backlog.Delivered)}
	q.mu.Unlock()
	err := format.Write(q.options.Path, snapshot)
	if err != nil {
		q.options.Trouble("notifications may not survive a restart: " + err.Error())
	}
	return err == nil
}
