package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	dialTimeout = 2 * time.Second
	// headStart is how long one server has to answer before the next is tried too.
	headStart   = 100 * time.Millisecond
	redialEvery = 250 * time.Millisecond
	// refusedPause spares a server that hashes each wrong password with bcrypt.
	refusedPause = 3 * time.Second
)

// connection is to one server, and is never reconnected: the library would buffer meanwhile,
// and cannot give up on a server while it is stuck writing to it.
type connection struct {
	*nats.Conn
	server int
	// ctx ends with the connection. Its cause says why.
	ctx context.Context
	// cut closes the socket, which frees whoever waits on it.
	cut context.CancelCauseFunc
}

func (c *connection) close() {
	c.cut(nil)
	c.Close()
}

// socketDialer opens sockets that are closed when a context ends.
type socketDialer struct{ ctx context.Context }

func (d socketDialer) Dial(network, address string) (net.Conn, error) {
	socket, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(d.ctx, network, address)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(d.ctx, func() { _ = socket.Close() }) // the library may have been first
	return socket, nil
}

// stayConnected runs serve on one connection after another, starting each time from the next server.
func (c *Cluster) stayConnected(ctx context.Context, p part, serve func(context.Context, *connection) error) {
	for first := rand.IntN(len(c.config.Servers)); ctx.Err() == nil; {
		pause := time.After(redialEvery) // from the start, so that a connection that has lasted is replaced at once
		conn, err := c.dialAny(ctx, p, first)
		if err == nil {
			err = serve(ctx, conn)
			if cause := context.Cause(conn.ctx); cause != nil {
				err = cause
			}
			conn.close()
			err, first = fmt.Errorf("%s: %w", c.config.Servers[conn.server], err), conn.server+1
		}
		if ctx.Err() == nil && !errors.Is(err, errMoving) {
			c.troubles.raise(p, err)
			if p == storePart {
				c.backlog.prune()
			}
		}
		if errors.Is(err, nats.ErrAuthorization) {
			pause = time.After(refusedPause)
		}
		select {
		case <-pause:
		case <-ctx.Done():
		}
	}
}

// dialAny returns the first connection that succeeds, so that a silent server costs only its head start.
func (c *Cluster) dialAny(ctx context.Context, p part, first int) (*connection, error) {
	type result struct {
		conn *connection
		err  error
	}
	race, finish := context.WithCancel(ctx)
	defer finish()
	count := len(c.config.Servers)
	results := make(chan result)
	for i := range count {
		go func() {
			select {
			case <-time.After(time.Duration(i) * headStart):
			case <-race.Done():
				return
			}
			conn, err := c.dial(race, p, (first+i)%count)
			select {
			case results <- result{conn, err}:
			case <-race.Done():
				if err == nil {
					conn.close()
				}
			}
		}()
	}
	var failures []error
	for len(failures) < count {
		select {
		case r := <-results:
			if r.err == nil {
				return r.conn, nil
			}
			failures = append(failures, r.err)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	slices.SortFunc(failures, func(a, b error) int { return strings.Compare(a.Error(), b.Error()) })
	all := failures[0]
	for _, failure := range failures[1:] {
		all = fmt.Errorf("%w; %w", all, failure) // an alarm is one line
	}
	return nil, all
}

func (c *Cluster) dial(race context.Context, p part, server int) (*connection, error) {
	ctx, cut := context.WithCancelCause(context.Background())
	defer context.AfterFunc(race, func() { cut(nil) })()
	conn, err := nats.Connect(c.config.Servers[server], append(slices.Clone(c.login),
		nats.Name("pona "+string(p)), nats.NoReconnect(), nats.Timeout(dialTimeout),
		nats.SetCustomDialer(socketDialer{ctx}), nats.SkipHostLookup(), nats.CustomInboxPrefix("emsvc."+c.site+".inbox"),
		nats.ClosedHandler(func(conn *nats.Conn) { cut(cmp.Or(conn.LastError(), nats.ErrConnectionClosed)) }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			if errors.Is(err, nats.ErrSlowConsumer) {
				c.dropped.Add(1)
			} else {
				cut(err)
			}
		}))...)
	if err != nil {
		cut(nil)
		return nil, fmt.Errorf("%s: %w", c.config.Servers[server], err)
	}
	return &connection{Conn: conn, server: server, ctx: ctx, cut: cut}, nil
}
