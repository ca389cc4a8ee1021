package cluster

import (
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	// A server is left when our own heartbeat has not come back for 600 ms, which is soon enough
	// to be heard through another before the other PONAs give us up. The time is counted in
	// ticks, so that a pause of this process is not blamed on the server.
	watchEvery  = 50 * time.Millisecond
	silentTicks = 12
	probeEvery  = time.Second
)

// errMoving ends a connection that works, to try another server.
var errMoving = errors.New("may be cut off from the other servers")

func (l *link) watchSilence(conn *connection) {
	tick := time.NewTicker(watchEvery)
	defer tick.Stop()
	for l.silence.Store(0); conn.ctx.Err() == nil; <-tick.C {
		if l.Connected() {
			l.settled.Store(true)
		}
		if l.silence.Add(1) > silentTicks {
			conn.cut(errors.New("has stopped answering"))
		}
	}
}

// watchIsolation leaves a server that answers, but brings neither the other PONAs nor a quorum.
func (l *link) watchIsolation(conn *connection) {
	js, err := jetstream.New(conn.Conn, jetstream.WithDefaultTimeout(probeEvery))
	for err == nil {
		select {
		case <-time.After(probeEvery + rand.N(probeEvery/2)): // or two PONAs might circle in step
		case <-conn.ctx.Done():
			return
		}
		if !l.couldDoBetter() {
			continue
		}
		stream, err := js.Stream(conn.ctx, "KV_"+l.bucketName())
		if (err != nil || leaderless(stream.CachedInfo())) && l.couldDoBetter() {
			conn.cut(errMoving)
		}
	}
}

// couldDoBetter reports whether we hear nobody, or miss somebody while there is a quorum somewhere.
func (l *link) couldDoBetter() bool {
	others := l.members.list(time.Now())
	return !slices.ContainsFunc(others, func(m Member) bool { return m.Alive }) ||
		l.store.state.Load() != nil && slices.ContainsFunc(others, func(m Member) bool { return !m.Alive && !m.Left })
}
