package node

import (
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/plane/topology"
)

// After a change, pings start this far apart and slow down to the test interval.
const firstPing = 25 * time.Millisecond

// registration is a relay's own connection to the PONA, through port 0. It tells
// the PONA the names and addresses that do not fit in a hop.
type registration struct {
	conn    *connection.Conn
	siteKey sitekey.SealingKey
	route   topology.State
	opened  time.Time
	since   time.Time // when there came to be a way up
	round   uint32    // numbers the sets of reports
	current bool      // the PONA has been sent the ports as they are

	registered, verified bool
	findings             []string // what the PONA finds wrong with the locations
	positions            []connection.PortPosition
	directory            *connection.Directory
	pinged, nextPing     time.Time
	pingGap              time.Duration
}

func (n *Node) register(now time.Time) {
	r := &n.registration
	if n.state.Uplink == (topology.Peer{}) || n.state.SiteKey == (sitekey.SealingKey{}) {
		return
	}
	if r.conn == nil || r.siteKey != n.state.SiteKey {
		keys, err := connection.NewKeys(n.state.SiteKey)
		if err != nil {
			return // a false uplink's key, which is no point on the curve
		}
		*r = registration{conn: connection.Dial(keys), siteKey: n.state.SiteKey, opened: now}
	}
	if n.state != r.route {
		if r.route.Rank == link.NoRank || r.since.IsZero() {
			r.since = now
		}
		r.route, r.nextPing, r.pingGap = n.state, now.Add(firstPing), firstPing
		r.conn.HandTo(connection.Handover{Node: n.identity.Node, Port: chain.DaemonPort})
	}
	if !r.current {
		r.report(n.reports)
	}
	unanswered := r.conn.Echoed().Before(r.pinged) && now.Sub(r.pinged) >= PathTest(n.config.TestInterval).Retry()
	if !now.Before(r.nextPing) || unanswered {
		r.conn.Ping()
		r.pingGap = min(2*r.pingGap, n.config.TestInterval)
		r.pinged, r.nextPing = now, now.Add(r.pingGap)
	}
	own := chain.Hop{Node: n.identity.Node, Port: chain.DaemonPort, KeyNumber: n.identity.Key.Number, Source: n.identity.Node, Edge: true}
	for _, f := range r.conn.Flush(now) {
		f.Chain = f.Chain.Push(own, chain.Key(n.identity.Key.Key), f.Connection)
		n.send(n.state.Uplink, f)
	}
}

// hurried reports whether something is to be sent again soon.
func (r *registration) hurried() bool {
	soon := time.Now().Add(topology.IdleInterval)
	return r.conn != nil && r.route.Rank != link.NoRank && (r.nextPing.Before(soon) || r.conn.Pending() && r.conn.Deadline().Before(soon))
}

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
	received, _ := r.conn.Receive(now, f) // what is refused changes nothing
	if received.Restarted {
		r.current = false
	}
	if m := received.Message; m != nil && m.Directory != nil {
		r.directory = m.Directory
	}
	if m := received.Message; m != nil && m.Type == connection.Registered && m.CallID == r.round {
		r.registered, r.verified, r.findings = true, m.Verified, readFindings(m.Text)
		r.positions = m.Positions
	}
}
