// Package cluster lets the PONAs of a site share records, files and messages through NATS.
// It never delays a call: a message that cannot be sent at once is dropped, and a record or file is sent later.
//
// Messages, records and files each have their own NATS connection, so that neither a large file nor a
// JetStream outage delays a heartbeat or a call's media.
//
// # Concurrency
//
// The cluster runs its goroutines as tasks under a supervisor of its own, which restarts a task that panics.
// Each connection is one task, and owns the unlocked fields of [link], [store] or [files]. One task decodes incoming
// frames. Three more call [Options.Merge] and [Options.Receive], so that a slow or crashing callback stops no heartbeat.
// The locks of the backlog, the members, the questions and the problems are never nested, and never held across I/O.
package cluster

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

const (
	// queueSize is the length of each queue of frames or records. It holds a sixth of a second of media for 1,000 calls.
	queueSize    = 8192
	closeTimeout = 2 * time.Second
)

// Options connect a cluster to its PONA. The callbacks may be called before [Join] returns.
type Options struct {
	Node   chain.MAC
	Secret *sitekey.Secret
	Log    *slog.Logger
	// Local yields every record in the PONA's own stores. It is scanned after each connection, and once a minute.
	Local iter.Seq[Record]
	// Merge is called with incoming records, from one goroutine. They may be repeated, out of order, or this PONA's own.
	Merge func(Record)
	// Receive is called with the messages of other PONAs, in order and from one goroutine. It is also called
	// with their questions, each in its own goroutine, and then returns the answer.
	Receive func(from chain.MAC, topic Topic, payload []byte) (reply []byte)
	Files   []File
}

// Cluster is one PONA's membership of its cluster. A nil Cluster is a standalone PONA, and all its methods work.
// Only [Cluster.Ask] and [Cluster.Close] ever block.
type Cluster struct {
	config  Config
	options Options
	keys    keys
	site    string // the site's part of the names of subjects and buckets

	members   *members
	link      *link
	questions questions
	backlog   backlog
	store     *store
	files     *files
	merges    chan Record
	messages  chan frame

	problems            problems
	dropped, unreadable atomic.Uint64

	supervisor *task.Supervisor
	closing    context.Context // ends when Close is called
	startClose context.CancelFunc
	stopped    chan struct{} // closed once the supervisor has stopped
}

// Join connects to the cluster in the background. It returns nil if the settings list no servers.
// The secrets are read at each attempt to connect. While one is unreadable, the PONA counts as cut off.
func Join(settings Config, o Options) (*Cluster, error) {
	if len(settings.Servers) == 0 {
		return nil, nil
	}
	for _, server := range settings.Servers {
		if err := checkServer(server); err != nil { // The NATS library would treat an empty address as localhost.
			return nil, fmt.Errorf("cluster.servers: one %w", err)
		}
	}
	o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	if o.Local == nil {
		o.Local = func(func(Record) bool) {}
	}
	if o.Merge == nil {
		o.Merge = func(Record) {}
	}
	if o.Receive == nil {
		o.Receive = func(chain.MAC, Topic, []byte) []byte { return nil }
	}
	c := &Cluster{
		config: settings, options: o, keys: newKeys(o.Secret), problems: problems{log: o.Log},
		merges: make(chan Record, queueSize), messages: make(chan frame, queueSize),
		questions:  questions{incoming: make(chan frame, maxAnswering)},
		supervisor: task.NewSupervisor(o.Log), stopped: make(chan struct{}),
	}
	c.site = c.keys.name("site")[:16]
	c.members = newMembers(o.Node, runID(rand.Uint64()), time.Now())
	c.link, c.store, c.files = newLink(c), newStore(c), newFiles(c)
	c.closing, c.startClose = context.WithCancel(context.Background())
	context.AfterFunc(c.closing, func() {
		_ = c.supervisor.Stop() // Only a critical task gives an error, and there is none.
		close(c.stopped)
	})
	c.supervisor.Start(c.tasks()...)
	return c, nil
}

func (c *Cluster) tasks() []task.Task {
	connect := func(p part, serve func(context.Context, *connection) error) task.Task {
		run := func(ctx context.Context) { c.stayConnected(ctx, p, serve) }
		return task.Task{Name: "cluster connection for " + string(p), Run: task.Loop(run)}
	}
	receive := func(f frame) { c.options.Receive(f.from, f.topic, f.payload) }
	tasks := []task.Task{
		connect(linkPart, c.link.serve),
		connect(storePart, c.store.serve),
		{Name: "cluster frames", Run: task.Loop(func(ctx context.Context) { consume(ctx, c.link.inbox, c.link.dispatch) })},
		{Name: "cluster records", Run: task.Loop(func(ctx context.Context) { consume(ctx, c.merges, c.options.Merge) })},
		{Name: "cluster messages", Run: task.Loop(func(ctx context.Context) { consume(ctx, c.messages, receive) })},
		{Name: "cluster questions", Run: task.Loop(c.answerQuestions)},
	}
	if len(c.options.Files) > 0 {
		tasks = append(tasks, connect(filesPart, c.files.serve))
	}
	return tasks
}

// Put shares a record with the other PONAs. The caller must already have it in its own store.
func (c *Cluster) Put(r Record) {
	if c == nil {
		return
	}
	r.Value = bytes.Clone(r.Value)
	c.backlog.add(r)
	c.store.wake.Raise()
	c.link.post(outgoing{frame: frame{kind: recordFrame, payload: r.encode()}})
}

// Alive reports whether a PONA's heartbeats are arriving. While this PONA is cut off from NATS, no other counts as alive.
func (c *Cluster) Alive(node chain.MAC) bool {
	return c != nil && c.members.alive(node, time.Now())
}

// Connected reports whether this PONA has been connected to NATS for long enough to have heard every live PONA.
// While it has not, a false result of [Cluster.Alive] says nothing about the other PONA.
func (c *Cluster) Connected() bool {
	if c == nil {
		return false
	}
	session := c.link.session.Load()
	return session != nil && time.Since(session.since) >= deadAfter
}

// Whole reports whether every PONA seen in the last hour is alive, and this PONA has been connected for long enough to tell.
func (c *Cluster) Whole() bool {
	if c == nil {
		return true
	}
	return c.link.session.Load() != nil && c.link.settled.Load() && c.members.whole(time.Now())
}

// Close sends the queued frames, and tells the other PONAs that this one is
// leaving. It waits up to 2 s for callbacks that are still running.
func (c *Cluster) Close() error {
	if c == nil {
		return nil
	}
	c.startClose()
	select {
	case <-c.stopped:
		return nil
	case <-time.After(closeTimeout):
		return errors.New("left the cluster with work still under way")
	}
}

// consume calls handle with each item of a queue, until ctx ends.
func consume[T any](ctx context.Context, queue <-chan T, handle func(T)) {
	for ctx.Err() == nil {
		select {
		case item := <-queue:
			handle(item)
		case <-ctx.Done():
		}
	}
}

// sleep waits until the signal is raised, or atMost has passed. It returns false if ctx has ended.
func sleep(ctx context.Context, wake nowait.Signal, atMost time.Duration) bool {
	select {
	case <-wake:
	case <-time.After(atMost):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
