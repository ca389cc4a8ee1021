package node

import (
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/plane/topology"
)

// firstPing is the time between pings after the route has changed. It doubles with each ping, up to the test interval.
const firstPing = 25 * time.Millisecond

// registration is a relay's own connection to the PONA, through port 0. The relay reports over it the names and locations
// of its ports, which do not fit in a hop. Its pings are the relay's health check: see [PathTest].
type registration struct {
	conn      *connection.Conn // nil until there has been an uplink
	siteKey   sitekey.SealingKey
	route     topology.State // that the connection was last used over
	opened    time.Time
	liveSince time.Time // when the uplink last came to lead to a PONA
	round     uint32    // numbers the sets of reports
	current   bool      // the PONA has been sent the ports as they are

	// These are from the PONA's replies.
	registered, verified bool
	findings             []string // what the PONA finds wrong with the locations
	positions            []connection.PortPosition
	directory            *connection.Directory

	pinged, nextPing time.Time
	pingGap          time.Duration
}

// tick opens the connection once there is an uplink, and sends what is due.
func (r *registration) tick(l *loop, now time.Time) {
	if l.route.Uplink == (topology.Peer{}) || l.route.SiteKey == (sitekey.SealingKey{}) {
		return
	}
	if r.conn == nil || r.siteKey != l.route.SiteKey {
		keys, err := connection.NewKeys(l.route.SiteKey)
		if err != nil {
			return // A false uplink has offered a key that is no point on the curve.
		}
		*r = registration{conn: connection.Dial(keys), siteKey: l.route.SiteKey, opened: now}
	}
	if l.route != r.route {
		if r.route.Rank == link.NoRank || r.liveSince.IsZero() {
			r.liveSince = now
		}
		r.route = l.route
		r.nextPing, r.pingGap = now.Add(firstPing), firstPing
		r.conn.HandTo(connection.Handover{Node: l.identity.Node, Port: chain.DaemonPort})
	}
	if !r.current {
		r.report(l.reports)
	}
	r.pingIfDue(now, l.config.TestInterval)
	own := chain.Hop{Node: l.identity.Node, Port: chain.DaemonPort, KeyNumber: l.identity.Key.Number, Source: l.identity.Node, Edge: true}
	for _, f := range r.conn.Flush(now) {
		f.Chain = f.Chain.Push(own, chain.Key(l.identity.Key.Key), f.Connection)
		l.send(l.route.Uplink, f)
	}
}

func (r *registration) pingIfDue(now time.Time, interval time.Duration) {
	retryDue := r.conn.Echoed().Before(r.pinged) && now.Sub(r.pinged) >= PathTest(interval).Retry()
	if now.Before(r.nextPing) && !retryDue {
		return
	}
	r.conn.Ping()
	r.pingGap = min(2*r.pingGap, interval)
	r.pinged, r.nextPing = now, now.Add(r.pingGap)
}

// hurried reports whether a ping or a retransmission is due before the next idle tick.
func (r *registration) hurried() bool {
	if r.conn == nil || r.route.Rank == link.NoRank {
		return false
	}
	nextIdle := time.Now().Add(topology.IdleInterval)
	return r.nextPing.Before(nextIdle) || r.conn.Pending() && r.conn.Deadline().Before(nextIdle)
}

// report starts a new round of reports, in place of any that is under way.
func (r *registration) report(ports []connection.Port) {
	r.conn.Abandon()
	r.current, r.registered, r.findings = true, false, nil
	r.round++
	for _, p := range ports {
		r.conn.Send(connection.Message{Type: connection.Report, CallID: r.round, Port: &p})
	}
	r.conn.Send(connection.Message{Type: connection.Reported, CallID: r.round})
}

func (r *registration) receive(now time.Time, f chain.Frame) {
	if r.conn == nil || f.Connection != r.conn.Keys().ID() {
		return
	}
	received, _ := r.conn.Receive(now, f) // A frame that is refused changes nothing.
	if received.Restarted {
		r.current = false
	}
	m := received.Message
	if m == nil {
		return
	}
	if m.Directory != nil {
		r.directory = m.Directory
	}
	if m.Type == connection.Registered && m.CallID == r.round {
		r.registered, r.verified = true, m.Verified
		r.findings, r.positions = readFindings(m.Text), m.Positions
	}
}
