package relays

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/locdb"
)

const (
	// maxNamedAlarms unreachable relays each get an alarm. One more alarm counts the rest.
	maxNamedAlarms = 8
	// Relays are pinged pingBatch at a time, with pingPause between batches. Their replies share the TAP
	// queue with call audio, so pinging all of them at once could overflow it and drop audio.
	pingBatch, pingPause = 64, 5 * time.Millisecond
)

// Unreachable is a relay that has stopped answering its health check.
type Unreachable struct {
	Node chain.MAC `json:"node"`
	// Since is when it last answered, or else when this process began to ask.
	Since time.Time `json:"since"`
}

// Report is the result of the latest round of health checks.
type Report struct {
	// Checked counts the enrolled relays that are this PONA's to check.
	Checked     int
	Unreachable []Unreachable
}

// Alarms returns the alarms about the unreachable relays.
func (r Report) Alarms() (alarms []string) {
	for _, relay := range r.Unreachable[:min(len(r.Unreachable), maxNamedAlarms)] {
		alarms = append(alarms, fmt.Sprintf("relay %s fails its health check: its daemon has stopped, or calls from there do not get through; check its power, its uplink and `relay status`", relay.Node))
	}
	if more := len(r.Unreachable) - maxNamedAlarms; more > 0 {
		alarms = append(alarms, fmt.Sprintf("more relays fail their health checks: %d, which `pona status --json` lists", more))
	}
	return alarms
}

// monitor holds the results of the relays' health checks.
type monitor struct {
	mu     sync.Mutex
	latest Report
	// silenced are the relays that the operator has retired. One that answers again is checked again.
	silenced map[chain.MAC]bool
}

// Report returns the result of the latest round of health checks.
func (r *Registry) Report() Report {
	r.monitor.mu.Lock()
	defer r.monitor.mu.Unlock()
	return r.monitor.latest
}

// MonitorTask returns the task that checks the relays' health.
func (r *Registry) MonitorTask() task.Task {
	var lastAnswers map[chain.MAC]time.Time
	return task.Task{Name: "relay monitor", Run: func(ctx context.Context) error {
		for {
			check := node.PathTest(r.Settings().TestInterval)
			select {
			case <-ctx.Done():
				return nil
			case <-time.After(check.Retry()):
			}
			lastAnswers = r.checkAll(check, lastAnswers)
		}
	}}
}

// checkAll pings the relays that are due. It returns when each relay that is this PONA's to check last answered.
func (r *Registry) checkAll(check node.PathTest, before map[chain.MAC]time.Time) map[chain.MAC]time.Time {
	lastAnswers, now := map[chain.MAC]time.Time{}, time.Now()
	var unreachable []Unreachable
	for i, n := range r.Locator.Nodes().Nodes() {
		if i%pingBatch == pingBatch-1 {
			time.Sleep(pingPause)
		}
		if n.Address == r.Node || n.PONA || r.Cluster.IsWithAnother(n.Address) {
			continue
		}
		last, known := before[n.Address]
		if !known || r.Cluster.TurnsRelaysAway() { // A relay that has been asked to leave is not missed.
			last = now
		}
		echoed := r.ping(check, n.Address)
		if echoed.After(last) {
			last = echoed
			r.monitor.unsilence(n.Address)
		}
		lastAnswers[n.Address] = last
		if check.Failed(now, last) && !r.monitor.isSilenced(n.Address) {
			unreachable = append(unreachable, Unreachable{n.Address, last})
		}
	}
	r.monitor.mu.Lock()
	defer r.monitor.mu.Unlock()
	r.monitor.latest = Report{len(lastAnswers), unreachable}
	return lastAnswers
}

// ping sends a relay a ping if one is due, and returns when the relay last answered on its connection.
func (r *Registry) ping(check node.PathTest, relay chain.MAC) (echoed time.Time) {
	r.sessions.WithConn(r.relay(relay).connection, func(conn *connection.Conn, now time.Time) {
		echoed = conn.Echoed()
		if check.Due(now, echoed) {
			conn.Ping()
		}
	})
	return echoed
}

func (m *monitor) isSilenced(relay chain.MAC) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.silenced[relay]
}

func (m *monitor) unsilence(relay chain.MAC) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.silenced, relay)
}

// silence ends the alarm about an unreachable relay, and reports whether the relay is silenced. One that answers is not.
func (m *monitor) silence(relay chain.MAC) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	others := slices.DeleteFunc(slices.Clone(m.latest.Unreachable), func(u Unreachable) bool { return u.Node == relay })
	if len(others) < len(m.latest.Unreachable) {
		if m.silenced == nil {
			m.silenced = map[chain.MAC]bool{}
		}
		m.silenced[relay], m.latest.Unreachable = true, others
	}
	return m.silenced[relay]
}

// Condition is how a node is doing, as far as this PONA knows.
type Condition int

// The conditions.
const (
	Healthy Condition = iota
	// Elsewhere is another PONA, or a relay that uses one.
	Elsewhere
	Failing
	Retired
	// Untested has not registered with this process.
	Untested
	// Unverified answers, but by a chain that cannot be verified.
	Unverified
)

// ConditionOf returns a node's condition. failing says whether the node is among the unreachable ones of a [Report].
func (r *Registry) ConditionOf(n locdb.Node, failing bool) Condition {
	switch state := r.relay(n.Address); {
	case n.Address == r.Node:
		return Healthy
	case n.PONA || r.Cluster.IsWithAnother(n.Address):
		return Elsewhere
	case failing:
		return Failing
	case r.monitor.isSilenced(n.Address):
		return Retired
	case state.connection == 0:
		return Untested
	case !state.verified:
		return Unverified
	}
	return Healthy
}
