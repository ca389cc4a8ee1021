package terminal

import (
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

const (
	// pathTimeout is how long a ping or a message may go unanswered before its path is given up.
	pathTimeout = 600 * time.Millisecond
	// A line pings its PONA once it has had no answer for callPing in a call, or for idlePing between calls.
	callPing, idlePing = 200 * time.Millisecond, 10 * time.Second
	// An unanswered ping is repeated every repeatPing. An idle line soon slows down to slowPing.
	repeatPing, slowPing = 100 * time.Millisecond, 2 * time.Second
)

// line is one connection to a PONA, and the path that it takes at present. Each call gets a new line, so that its
// first frame can carry the whole set-up.
type line struct {
	conn    *connection.Conn
	siteKey sitekey.SealingKey
	window  time.Duration
	expires time.Time
	// target and number are those of the line's call, if this process made the call.
	target, number string
	pages          paging
	avoid          chain.Mark // names the PONA that had no free call slot for this call

	path            path
	attached        time.Time // when the line took its path; zero if it has none
	unansweredSince time.Time // zero while the PONA answers
	pinged          time.Time
	woken           time.Time // when a page or a link change last made the line check its path
	searchingFast   bool      // its search for a path has only just begun
}

// newLine returns a line to a site, or nil if the site's key is not a point on the curve.
func newLine(now time.Time, to sitekey.SealingKey) *line {
	keys, err := connection.NewKeys(to)
	if err != nil {
		return nil
	}
	return &line{conn: connection.Dial(keys), siteKey: to, window: assumedWindow, expires: now.Add(assumedWindow)}
}

func (l *line) attach(now time.Time, w path) {
	l.path, l.attached, l.pinged = w, now, time.Time{}
	l.conn.HandTo(connection.Handover{Node: w.Node, Port: w.Port})
}

func (l *line) ping(now time.Time) {
	l.pinged = now
	l.conn.Ping()
}

// fits reports whether a path may lead to the line's PONA. A key with another number may be the same site's key after
// a rotation. Trying it does no harm, because only that PONA can answer.
func (l *line) fits(w path) bool {
	return w.SiteKey == l.siteKey || w.SiteKey.Number != l.siteKey.Number
}

// watch pings the PONA if the line has been quiet, and reports whether the line needs another path.
func (l *line) watch(now time.Time, inCall bool) (needsPath bool) {
	if l.attached.IsZero() {
		return true
	}
	quiet := idlePing
	if inCall || l.conn.Pending() {
		quiet = callPing
	}
	if echoed := l.conn.Echoed(); now.Sub(echoed) < quiet && !echoed.Before(l.attached) && !echoed.Before(l.woken) {
		l.unansweredSince = time.Time{}
		return false
	}
	if l.unansweredSince.IsZero() {
		l.unansweredSince = now
	}
	repeat := repeatPing
	if !inCall && now.Sub(l.unansweredSince) > slowPing {
		repeat = slowPing
	}
	// A message that awaits its acknowledgement already tests the path.
	if !l.conn.Pending() && now.Sub(l.pinged) >= repeat {
		l.ping(now)
	}
	timeout := max(pathTimeout, repeat)
	unconfirmed := !inCall && l.attached.Before(l.woken) && l.conn.Echoed().Before(l.woken)
	timedOut := now.Sub(l.unansweredSince) > timeout && now.Sub(l.attached) > timeout
	return unconfirmed || timedOut
}

func (l *line) snapshot() savedConnection {
	return savedConnection{Keys: l.conn.Keys(), SiteKey: l.siteKey, Expires: l.expires, Avoid: l.avoid}
}

func (l *line) setWindow(window time.Duration) {
	if window > 0 {
		l.window = min(window, maxWindow)
	}
}

// watchIdle keeps a working path under a line that waits for a callback.
func (l *line) watchIdle(now time.Time, finder *pathFinder, out *output) {
	l.searchingFast = false
	if !l.watch(now, false) {
		return
	}
	if l.unansweredSince.IsZero() {
		l.unansweredSince = now
	}
	l.searchingFast = now.Sub(l.unansweredSince) < idleSolicit
	interval := idleSolicit
	if l.searchingFast {
		interval = fastSolicit
	}
	finder.solicit(now, interval, out)
	if w, ok := finder.next(now, l, l.fits); ok {
		l.attach(now, w)
		l.watch(now, false)
	}
}

// flush sends the connection's due frames. Without a path it drops them, because speech that waited would arrive too late.
func (l *line) flush(now time.Time, out *output) {
	for _, f := range l.conn.Flush(now) {
		if !l.attached.IsZero() {
			l.send(l.path, f, out)
		}
	}
}

func (l *line) send(w path, f chain.Frame, out *output) {
	f.Avoid = l.avoid
	out.send(w.netInterface, w.nextHop, f)
}
