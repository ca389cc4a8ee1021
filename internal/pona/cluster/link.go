package cluster

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

const farewellTimeout = 500 * time.Millisecond

// link carries frames over core NATS.
type link struct {
	*Cluster
	everyone, own string // subjects
	outbox        chan outgoing
	inbox         chan *nats.Msg
	greet         bell

	session atomic.Pointer[session] // nil while there is none
	settled atomic.Bool             // we have once listened long enough to know who is there
	silence atomic.Int32            // ticks since our own heartbeat came back

	// The writer's own.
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
	to chain.MAC // zero: everyone
}

func newLink(c *Cluster) *link {
	l := &link{
		Cluster: c, outbox: make(chan outgoing, queueSize), inbox: make(chan *nats.Msg, queueSize), greet: newBell(),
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

// post queues a frame, or drops it.
func (l *link) post(o outgoing) bool {
	queued := l.session.Load() != nil && nowait.Send(l.outbox, o)
	if !queued {
		l.dropped.Add(1)
	}
	return queued
}

func (l *link) serve(ctx context.Context, conn *connection) error {
	defer context.AfterFunc(ctx, func() { time.AfterFunc(farewellTimeout, func() { conn.cut(nil) }) })()
	for _, subject := range []string{l.everyone, l.own} {
		if _, err := conn.ChanSubscribe(subject, l.inbox); err != nil { // one channel keeps their order
			return err
		}
	}
	if err := conn.FlushTimeout(dialTimeout); err != nil {
		return err
	}
	for range len(l.outbox) { // too old by now
		<-l.outbox
		l.dropped.Add(1)
	}
	l.session.Store(&session{l.config.Servers[conn.server], time.Now()})
	defer l.session.Store(nil)
	l.troubles.clear(linkPart)
	l.store.walkSoon()
	l.tasks.Go(func() { l.watchSilence(conn) })
	if len(l.config.Servers) > 1 {
		l.tasks.Go(func() { l.watchIsolation(conn) })
	}

	beat := time.NewTicker(beatEvery)
	defer beat.Stop()
	for l.beat(conn); ; {
		select {
		case <-beat.C:
			l.beat(conn)
		case <-l.greet:
			l.beat(conn)
		case o := <-l.outbox:
			if len(l.greet) > 0 { // or a PONA that we have just met would not admit the frame
				<-l.greet
				l.beat(conn)
			}
			l.write(conn, o)
		case <-conn.ctx.Done():
			return conn.ctx.Err()
		case <-ctx.Done():
			for range len(l.outbox) {
				l.write(conn, <-l.outbox)
			}
			l.write(conn, outgoing{frame: frame{is: farewellFrame}})
			return conn.FlushTimeout(farewellTimeout)
		}
	}
}

func (l *link) beat(conn *connection) {
	l.write(conn, outgoing{frame: frame{is: heartbeatFrame, payload: l.members.heartbeat(time.Now())}})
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

// dispatch never waits, so that a slow callback cannot make other PONAs look dead.
func (l *link) dispatch(message *nats.Msg) {
	plain, err := l.keys.open(message.Subject, message.Data)
	f, malformed := decodeFrame(plain)
	switch now := time.Now(); {
	case err != nil || malformed != nil:
		l.noteUnreadable()
	case f.run == l.members.run:
		l.silence.Store(0)
	case f.is == heartbeatFrame:
		l.members.hear(f, now, l.greet.ring)
	case f.is == recordFrame: // its version makes a replay harmless
		if record, err := decodeRecord(f.payload); err != nil {
			l.noteUnreadable()
		} else if !record.expired() && !nowait.Send(l.merges, record) {
			l.dropped.Add(1) // it will come again, from the bucket
		}
	case !l.members.admit(f, now) || !l.deliver(f):
		l.dropped.Add(1)
	}
}
