// Package cluster lets a site's PONAs share records, files and messages through NATS. It is
// never in the way of a call: what cannot be sent now is dropped, or caught up with later.
//
// Messages, records and files each have a connection of their own, so that neither a large
// file nor JetStream's trouble delays a heartbeat or a call's media.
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
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

const (
	// queueSize is a sixth of a second of media for 1,000 calls.
	queueSize     = 8192
	closePatience = 2 * time.Second
)

// Options tie a cluster to its PONA. Callbacks may begin before [Join] returns.
type Options struct {
	Node   chain.MAC
	Secret *sitekey.Secret
	Log    *slog.Logger
	// Local is everything in the embedded stores. It is walked after each connection, and now and then.
	Local iter.Seq[Record]
	// Merge is given records from one goroutine, maybe repeated or out of order, and maybe our own.
	Merge func(Record)
	// Receive is given other PONAs' messages in order from one goroutine, and their questions from one each.
	Receive func(from chain.MAC, topic Topic, payload []byte) (reply []byte)
	Files   []File
}

// Cluster is one PONA's membership. A nil one is a PONA alone. Only Ask and Close ever wait.
type Cluster struct {
	config  Config
	options Options
	login   []nats.Option
	keys    keys
	site    string // names the site's subjects and buckets

	members   *members
	link      *link
	questions questions
	backlog   backlog
	store     *store
	files     *files
	merges    chan Record
	messages  chan frame

	troubles            troubles
	dropped, unreadable atomic.Uint64

	closing <-chan struct{}
	stop    context.CancelFunc
	tasks   sync.WaitGroup
}

// Join reads the secrets, and connects in the background. Without servers it returns nil.
func Join(settings Config, o Options) (*Cluster, error) {
	if len(settings.Servers) == 0 {
		return nil, nil
	}
	for _, server := range settings.Servers {
		if err := checkServer(server); err != nil { // NATS would take an empty one for this machine
			return nil, fmt.Errorf("cluster.servers: one %w", err)
		}
	}
	login, err := settings.login(config.File{})
	if err != nil {
		return nil, err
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
	ctx, stop := context.WithCancel(context.Background())
	c := &Cluster{
		config: settings, options: o, login: login, keys: newKeys(o.Secret), closing: ctx.Done(), stop: stop,
		merges: make(chan Record, queueSize), messages: make(chan frame, queueSize), troubles: troubles{log: o.Log},
	}
	c.site = c.keys.name("site")[:16]
	c.members = newMembers(o.Node, runID(rand.Uint64()), time.Now())
	c.link, c.store, c.files = newLink(c), newStore(c), newFiles(c)
	c.tasks.Go(func() { c.stayConnected(ctx, linkPart, c.link.serve) })
	c.tasks.Go(func() { c.stayConnected(ctx, storePart, c.store.serve) })
	if len(o.Files) > 0 {
		c.tasks.Go(func() { c.stayConnected(ctx, filesPart, c.files.serve) })
	}
	c.tasks.Go(func() { consume(ctx, c.link.inbox, c.link.dispatch) })
	c.tasks.Go(func() { consume(ctx, c.merges, o.Merge) })
	c.tasks.Go(func() { consume(ctx, c.messages, func(f frame) { o.Receive(f.from, f.topic, f.payload) }) })
	return c, nil
}

// Put shares a record that is already in the embedded store.
func (c *Cluster) Put(r Record) {
	if c == nil {
		return
	}
	r.Value = bytes.Clone(r.Value)
	c.backlog.add(r)
	c.store.wake.ring()
	c.link.post(outgoing{frame: frame{is: recordFrame, payload: r.encode()}})
}

// Alive reports whether a PONA is being heard. While this one is cut off, no other is.
func (c *Cluster) Alive(node chain.MAC) bool {
	return c != nil && c.members.alive(node, time.Now())
}

// Connected reports whether NATS has answered for long enough to hear every PONA.
// If not, that another is not alive says nothing about it.
func (c *Cluster) Connected() bool {
	if c == nil {
		return false
	}
	session := c.link.session.Load()
	return session != nil && time.Since(session.since) >= deadAfter
}

// Whole reports whether every PONA seen in the last hour is alive, and this one has had time to hear them.
func (c *Cluster) Whole() bool {
	return c == nil || c.link.session.Load() != nil && c.link.settled.Load() && c.members.whole(time.Now())
}

// Close sends what is queued and says goodbye. It waits for callbacks that are under way, but not for long.
func (c *Cluster) Close() error {
	if c == nil {
		return nil
	}
	c.stop()
	done := make(chan struct{})
	go func() {
		c.tasks.Wait()
		close(done)
	}()
	select {
	case <-done:
		return nil
	case <-time.After(closePatience):
		return errors.New("left the cluster with work still under way")
	}
}

func consume[T any](ctx context.Context, queue <-chan T, handle func(T)) {
	for ctx.Err() == nil {
		select {
		case item := <-queue:
			handle(item)
		case <-ctx.Done():
		}
	}
}

// bell wakes a goroutine, once for any number of rings.
type bell chan struct{}

func newBell() bell { return make(bell, 1) }

func (b bell) ring() { nowait.Wake(b) }

// wait returns false when it is time to stop.
func (b bell) wait(ctx context.Context, atMost time.Duration) bool {
	select {
	case <-b:
	case <-time.After(atMost):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
