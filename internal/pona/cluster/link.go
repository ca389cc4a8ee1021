package cluster

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

const leaveTimeout = 500 * time.Millisecond

// link sends and receives frames over core NATS, which stores nothing.
type link struct {
	*Cluster
	everyone, own string // the subjects for broadcasts, and for frames to this PONA
	outbox        chan outgoing
	inbox         chan *nats.Msg
	// beatNow asks for a heartbeat ahead of its time, because a new PONA is waiting to hear its clock echoed.
	beatNow nowait.Signal

	session atomic.Pointer[session] // nil while not connected
	settled atomic.Bool             // set once a connection has lasted long enough to hear every live PONA
	silence atomic.Int32            // ticks since this PONA's own heartbeat last came back

	// Only the connection's task uses these.
	sequence uint64
	subjects map[chain.MAC]string
	scratch  []byte
}

type session struct {
	server string
	since  time.Time
}

type outgoing struct {
	frame
	to chain.MAC // zero for a broadcast
}

func newLink(c *Cluster) *link {
	l := &link{
		Cluster: c, outbox: make(chan outgoing, queueSize), inbox: make(chan *nats.Msg, queueSize), beatNow: nowait.NewSignal(),
		subjects: map[chain.MAC]string{},
	}
	l.everyone, l.own = l.subject(chain.MAC{}), l.subject(c.options.Node)
	return l
}

func (l *link) subject(to chain.MAC) string {
	if l.subjects[to] == "" {
		l.subjects[to] = "emsvc." + l.site + "." + l.keys.name("node", string(to[:]))[:16]
	}
	return l.subjects[to]
}

// post queues a frame without blocking. It drops the frame, and returns false, if there is no connection or no room.
func (l *link) post(o outgoing) bool {
	queued := l.session.Load() != nil && nowait.Send(l.outbox, o)
	if !queued {
		l.dropped.Add(1)
	}
	return queued
}

// serve sends heartbeats and queued frames until the connection or ctx ends.
func (l *link) serve(ctx context.Context, conn *connection) error {
	defer context.AfterFunc(ctx, func() { time.AfterFunc(leaveTimeout, func() { conn.cut(nil) }) })()
	for _, subject := range []string{l.everyone, l.own} {
		if _, err := conn.ChanSubscribe(subject, l.inbox); err != nil { // One channel for both keeps the frames in order.
			return err
		}
	}
	if err := conn.FlushTimeout(dialTimeout); err != nil {
		return err
	}
	for range len(l.outbox) { // Frames queued for the previous connection are too old to send.
		<-l.outbox
		l.dropped.Add(1)
	}
	l.session.Store(&session{l.config.Servers[conn.server], time.Now()})
	defer l.session.Store(nil)
	l.problems.clear(linkPart)
	l.store.scanSoon()
	task.Go(ctx, func() { l.watchSilence(conn) })
	if len(l.config.Servers) > 1 {
		task.Go(ctx, func() { l.watchIsolation(conn) })
	}

	beat := time.NewTicker(beatEvery)
	defer beat.Stop()
	l.beat(conn)
	for {
		select {
		case <-beat.C:
			l.beat(conn)
		case <-l.beatNow:
			l.beat(conn)
		case o := <-l.outbox:
			if len(l.beatNow) > 0 { // A PONA that has just appeared would reject the frame without this heartbeat.
				<-l.beatNow
				l.beat(conn)
			}
			l.write(conn, o)
		case <-conn.ctx.Done():
			return conn.ctx.Err()
		case <-ctx.Done():
			return l.leave(conn)
		}
	}
}

// leave sends the queued frames. If the cluster is closing, it then tells the other PONAs so. It must not do that
// when the task is only restarting, because they would go on ignoring this PONA's heartbeats.
func (l *link) leave(conn *connection) error {
	for range len(l.outbox) {
		l.write(conn, <-l.outbox)
	}
	if l.closing.Err() != nil {
		l.write(conn, outgoing{frame: frame{kind: leaveFrame}})
	}
	return conn.FlushTimeout(leaveTimeout)
}

func (l *link) beat(conn *connection) {
	l.write(conn, outgoing{frame: frame{kind: heartbeatFrame, payload: l.members.heartbeat(time.Now())}})
}

func (l *link) write(conn *connection, o outgoing) {
	l.sequence++
	o.from, o.run, o.sequence = l.options.Node, l.members.run, l.sequence
	l.scratch = o.append(l.scratch[:0])
	subject := l.subject(o.to)
	if conn.Publish(subject, l.keys.seal(subject, l.scratch)) != nil {
		l.dropped.Add(1)
	}
}

// dispatch decrypts an incoming frame, and queues it for its consumer. It never blocks, so that a
// slow callback cannot hold up heartbeats and make other PONAs look dead.
func (l *link) dispatch(message *nats.Msg) {
	plain, err := l.keys.open(message.Subject, message.Data)
	f, malformed := decodeFrame(plain)
	switch now := time.Now(); {
	case err != nil || malformed != nil:
		l.noteUnreadable()
	case f.run == l.members.run:
		l.silence.Store(0)
	case f.kind == heartbeatFrame:
		l.members.hear(f, now, l.beatNow.Raise)
	case f.kind == recordFrame: // A record needs no replay check, because its version makes a replay harmless.
		if record, err := decodeRecord(f.payload); err != nil {
			l.noteUnreadable()
		} else if !record.expired() && !nowait.Send(l.merges, record) {
			l.dropped.Add(1) // The record will be read from the bucket later.
		}
	case !l.members.admit(f, now) || !l.deliver(f):
		l.dropped.Add(1)
	}
}
