package notify

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"slices"
	"time"
)

const (
	// noticeLife is how long a notice is retried, and how long its delivery is remembered.
	noticeLife = 24 * time.Hour

	firstPause, longestPause = time.Second, time.Minute
	// maxWaiting and maxSending apply to each channel, so that a channel that is down delays no other.
	maxWaiting, maxSending = 500, 4
	maxReceipts            = 50_000
)

// Receipt identifies the delivery of one notice on one channel.
type Receipt string

func receiptFor(n Notice, c Channel) Receipt {
	sum := sha256.Sum256([]byte(n.ID + " " + c.key()))
	return Receipt(hex.EncodeToString(sum[:12]))
}

// delivery is one notice that is waiting to be sent on one channel.
type delivery struct {
	Notice  Notice `json:"notice"`
	Channel string `json:"channel"`

	due      time.Time
	failures int
	problem  string
	sending  bool
}

// backlog decides which notice is sent when. It does no I/O, and is given the time.
type backlog struct {
	Waiting   map[Receipt]*delivery `json:"waiting"`
	Delivered map[Receipt]time.Time `json:"delivered"` // with the time at which each is forgotten
}

// add queues a notice for a channel, unless it is already waiting or delivered there. If the
// channel's queue is full, add drops the least urgent notice and returns true.
func (b *backlog) add(n Notice, c Channel) (dropped bool) {
	receipt := receiptFor(n, c)
	if _, delivered := b.Delivered[receipt]; delivered || b.Waiting[receipt] != nil {
		return false
	}
	channel := c.key()
	b.Waiting[receipt] = &delivery{Notice: n, Channel: channel}
	var same []Receipt
	for r, d := range b.Waiting {
		if d.Channel == channel {
			same = append(same, r)
		}
	}
	dropped = len(same) > maxWaiting
	if dropped {
		delete(b.Waiting, slices.MaxFunc(same, b.byUrgency))
	}
	return dropped
}

// byUrgency sorts real calls first. Among equals it puts the newest first, whose caller is still waiting for help.
func (b *backlog) byUrgency(one, other Receipt) int {
	m, n := &b.Waiting[one].Notice, &b.Waiting[other].Notice
	switch {
	case m.Event == Called && n.Event != Called:
		return -1
	case m.Event != Called && n.Event == Called:
		return 1
	}
	return cmp.Or(n.Time.Compare(m.Time), cmp.Compare(one, other))
}

// take marks the deliveries that are due as being sent, and returns them. next is when the next retry is due.
func (b *backlog) take(now time.Time) (due []Receipt, next time.Time) {
	next = now.Add(longestPause)
	sending := map[string]int{} // by channel
	var ready []Receipt
	for receipt, d := range b.Waiting {
		switch {
		case d.sending:
			sending[d.Channel]++
		case !d.due.After(now):
			ready = append(ready, receipt)
		case d.due.Before(next):
			next = d.due
		}
	}
	blocked := func(receipt Receipt) bool {
		d := b.Waiting[receipt]
		if d.Notice.Event != Called {
			return sending[d.Channel] > 0 // This leaves the channel's other slots free for calls.
		}
		return sending[d.Channel] >= maxSending
	}
	ready = slices.DeleteFunc(ready, blocked) // The queue's lock is held, so the backlog of a hung channel is not sorted.
	slices.SortFunc(ready, b.byUrgency)
	for _, receipt := range ready {
		if !blocked(receipt) {
			d := b.Waiting[receipt]
			d.sending = true
			sending[d.Channel]++
			due = append(due, receipt)
		}
	}
	return due, next
}

// failed schedules the retry of a delivery, with exponential back-off.
func (b *backlog) failed(now time.Time, receipt Receipt, problem string) {
	if d := b.Waiting[receipt]; d != nil {
		d.due = now.Add(min(firstPause<<min(d.failures, 16), longestPause))
		d.sending, d.problem, d.failures = false, problem, d.failures+1
	}
}

// settle records a delivery, and reports whether it was not known before.
func (b *backlog) settle(receipt Receipt, until time.Time) bool {
	_, known := b.Delivered[receipt]
	delete(b.Waiting, receipt)
	if len(b.Delivered) < maxReceipts {
		b.Delivered[receipt] = until
	}
	return !known
}

// expire drops the notices that are too old, and those whose channel is no longer configured. abandoned counts only the first kind.
func (b *backlog) expire(now time.Time, exists func(channel string) bool) (abandoned int, changed bool) {
	before := len(b.Waiting) + len(b.Delivered)
	maps.DeleteFunc(b.Delivered, func(_ Receipt, until time.Time) bool { return now.After(until) })
	for receipt, d := range b.Waiting {
		if !exists(d.Channel) {
			delete(b.Waiting, receipt)
		} else if now.Sub(d.Notice.Time) > noticeLife {
			delete(b.Waiting, receipt)
			abandoned++
		}
	}
	return abandoned, len(b.Waiting)+len(b.Delivered) != before
}
