package cluster

import (
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	// A PONA abandons a server when its own heartbeat has not come back for 600 ms. That leaves time to
	// reconnect through another server before the other PONAs consider it dead. The time is counted in
	// ticks, so that a pause of this process is not blamed on the server.
	watchEvery  = 50 * time.Millisecond
	silentTicks = 12
	probeEvery  = time.Second
)

// errMoving ends a connection that works, to try another server.
var errMoving = errors.New("may be cut off from the other servers")

// watchSilence cuts the connection when this PONA's own heartbeats stop coming back.
func (l *link) watchSilence(conn *connection) {
	tick := time.NewTicker(watchEvery)
	defer tick.Stop()
	l.silence.Store(0)
	for conn.ctx.Err() == nil {
		if l.Connected() {
			l.settled.Store(true)
		}
		if l.silence.Add(1) > silentTicks {
			conn.cut(errors.New("has stopped answering"))
		}
		<-tick.C
	}
}

// watchIsolation cuts the connection to a server that answers, but reaches neither the other PONAs nor a JetStream quorum.
func (l *link) watchIsolation(conn *connection) {
	js, err := jetstream.New(conn.Conn, jetstream.WithDefaultTimeout(probeEvery))
	for err == nil {
		select {
		case <-time.After(probeEvery + rand.N(probeEvery/2)): // The jitter keeps two PONAs from changing servers in step.
		case <-conn.ctx.Done():
			return
		}
		if !l.mayBeIsolated() {
			continue
		}
		stream, err := js.Stream(conn.ctx, "KV_"+l.bucketName())
		if (err != nil || leaderless(stream.CachedInfo())) && l.mayBeIsolated() {
			conn.cut(errMoving)
		}
	}
}

// mayBeIsolated reports whether no other PONA is heard, or one is missing although JetStream has a quorum.
func (l *link) mayBeIsolated() bool {
	others := l.members.list(time.Now())
	someAlive := slices.ContainsFunc(others, func(m Member) bool { return m.Alive })
	someMissing := slices.ContainsFunc(others, func(m Member) bool { return !m.Alive && !m.Left })
	return !someAlive || someMissing && l.store.state.Load() != nil
}
