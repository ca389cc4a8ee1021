package terminal

import (
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

const (
	// A way is given up when a question has gone unanswered on it for this long.
	moveOnAfter = 600 * time.Millisecond
	// A line that has had no answer for this long asks.
	callPing, idlePing = 200 * time.Millisecond, 10 * time.Second
	// Unanswered, it asks again this often, and when idle soon slows down.
	repeatPing, slowPing = 100 * time.Millisecond, 2 * time.Second
)

// line is a connection, and the way that it takes now. Each call gets a new
// one, so that its first frame can be the whole set-up.
type line struct {
	conn    *connection.Conn
	siteKey sitekey.SealingKey
	window  time.Duration
	expires time.Time
	// target and number are those of its call, if this process made that.
	target, number string
	pages          paging
	avoid          chain.Mark // of the PONA that had no room for its call

	way      way
	attached time.Time // zero without a way
	asking   time.Time // since when nothing has answered; zero if all is well
	pinged   time.Time
	roused   time.Time // when it was last given cause to look for its PONA
	hurried  bool      // it has not long been looking for a way
}

// newLine returns nil if the key is no point on the curve.
func newLine(now time.Time, to sitekey.SealingKey) *line {
	keys, err := connection.NewKeys(to)
	if err != nil {
		return nil
	}
	return &line{conn: connection.Dial(keys), siteKey: to, window: assumedWindow, expires: now.Add(assumedWindow)}
}

func (l *line) attach(now time.Time, w way) {
	l.way, l.attached, l.pinged = w, now, time.Time{}
	l.conn.HandTo(connection.Handover{Node: w.Node, Port: w.Port})
}

func (l *line) ping(now time.Time) {
	l.pinged = now
	l.conn.Ping()
}

// fits reports whether a way may lead to the line's PONA. A key with another number may be its
// site's after a rotation, and it does no harm to ask: only that PONA can answer.
func (l *line) fits(w way) bool {
	return w.SiteKey == l.siteKey || w.SiteKey.Number != l.siteKey.Number
}

// watch pings a quiet line, and reports whether it needs another way.
func (l *line) watch(now time.Time, inCall bool) (stranded bool) {
	if l.attached.IsZero() {
		return true
	}
	quiet := idlePing
	if inCall || l.conn.Pending() {
		quiet = callPing
	}
	if echoed := l.conn.Echoed(); now.Sub(echoed) < quiet && !echoed.Before(l.attached) && !echoed.Before(l.roused) {
		l.asking = time.Time{}
		return false
	}
	if l.asking.IsZero() {
		l.asking = now
	}
	repeat := repeatPing
	if !inCall && now.Sub(l.asking) > slowPing {
		repeat = slowPing
	}
	// A message that waits for its acknowledgement is question enough.
	if !l.conn.Pending() && now.Sub(l.pinged) >= repeat {
		l.ping(now)
	}
	patience := max(moveOnAfter, repeat)
	return !inCall && l.attached.Before(l.roused) && l.conn.Echoed().Before(l.roused) || now.Sub(l.asking) > patience && now.Sub(l.attached) > patience
}

func (l *line) saved() saved {
	return saved{Keys: l.conn.Keys(), SiteKey: l.siteKey, Expires: l.expires, Avoid: l.avoid}
}

func (l *line) setWindow(window time.Duration) {
	if window > 0 {
		l.window = min(window, maxWindow)
	}
}
