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
	// noticeLife is how long a notice is tried, and how long it is remembered as delivered.
	noticeLife = 24 * time.Hour

	firstPause, longestPause = time.Second, time.Minute
	// maxWaiting and maxSending are for each channel, so that one that is down holds no other up.
	maxWaiting, maxSending = 500, 4
	maxReceipts            = 50_000
)

// Receipt stands for one notice on one channel.
type Receipt string

func receiptFor(n Notice, c Channel) Receipt {
	sum := sha256.Sum256([]byte(n.ID + " " + c.key()))
	return Receipt(hex.EncodeToString(sum[:12]))
}

type delivery struct {
	Notice  Notice `json:"notice"`
	Channel string `json:"channel"`

	due      time.Time
	failures int
	problem  string
	sending  bool
}

// backlog decides what is sent when. It has no sockets and no clock.
type backlog struct {
	Waiting   map[Receipt]*delivery `json:"waiting"`
	Delivered map[Receipt]time.Time `json:"delivered"` // when to forget each
}

// add passes over a notice that it has had, and reports whether another had to make room.
func (b *backlog) add(n Notice, c Channel) (dropped bool) {
	receipt := receiptFor(n, c)
	if _, delivered := b.Delivered[receipt]; delivered || b.Waiting[receipt] != nil {
		return false
	}
	b.Waiting[receipt] = &delivery{Notice: n, Channel: c.key()}
	var same []Receipt
	for r, d := range b.Waiting {
		if d.Channel == c.key() {
			same = append(same, r)
		}
	}
	if dropped = len(same) > maxWaiting; dropped {
		delete(b.Waiting, slices.MaxFunc(same, b.byUrgency))
	}
	return dropped
}

// byUrgency puts real calls first, and the newest of them, whose callers are still waiting for help.
func (b *backlog) byUrgency(one, other Receipt) int {
	m, n := b.Waiting[one].Notice, b.Waiting[other].Notice
	rank := func(n Notice) int { return map[bool]int{false: 1}[n.Event == Called] }
	return cmp.Or(rank(m)-rank(n), n.Time.Compare(m.Time), cmp.Compare(one, other))
}

// take returns what is to be sent now, and when to ask again if nothing happens before.
func (b *backlog) take(now time.Time) (due []Receipt, next time.Time) {
	sending, next := map[string]int{}, now.Add(longestPause)
	for _, d := range b.Waiting {
		if d.sending {
			sending[d.Channel]++
		}
	}
	for _, receipt := range slices.SortedFunc(maps.Keys(b.Waiting), b.byUrgency) {
		room := maxSending
		d := b.Waiting[receipt]
		if d.Notice.Event != Called {
			room = 1 // which leaves the rest free for calls
		}
		switch {
		case d.sending:
		case !d.due.After(now) && sending[d.Channel] < room:
			d.sending, due = true, append(due, receipt)
			sending[d.Channel]++
		case d.due.After(now) && d.due.Before(next):
			next = d.due
		}
	}
	return due, next
}

func (b *backlog) failed(now time.Time, receipt Receipt, problem string) {
	if d := b.Waiting[receipt]; d != nil {
		d.due = now.Add(min(firstPause<<min(d.failures, 16), longestPause))
		d.sending, d.problem, d.failures = false, problem, d.failures+1
	}
}

// settle reports whether the delivery is news.
func (b *backlog) settle(receipt Receipt, until time.Time) bool {
	_, known := b.Delivered[receipt]
	if delete(b.Waiting, receipt); len(b.Delivered) < maxReceipts {
		b.Delivered[receipt] = until
	}
	return !known
}

// expire gives up on the notices that are too old or whose channel has gone, and counts the first kind.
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
