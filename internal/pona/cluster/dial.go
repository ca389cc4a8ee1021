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

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/daemon/task"
)

const (
	dialTimeout = 2 * time.Second
	// headStart is how long one server has to answer before the next is dialled as well.
	headStart   = 100 * time.Millisecond
	redialEvery = 250 * time.Millisecond
	// refusedPause is the wait after a failed login. It spares a server that hashes each wrong password with bcrypt.
	refusedPause = 3 * time.Second
)

// connection is a connection to one NATS server. The library's reconnection is turned off, because the library
// would buffer messages meanwhile, and cannot abandon a server while a write to it is blocked.
type connection struct {
	*nats.Conn
	server int
	// ctx ends when the connection does. Its cause says why.
	ctx context.Context
	// cut closes the socket, which unblocks every goroutine that is waiting on it.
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
	context.AfterFunc(d.ctx, func() { _ = socket.Close() }) // The library may have closed it already.
	return socket, nil
}

// stayConnected runs serve on one connection after another, until ctx ends. After losing a server, it tries the next one first.
func (c *Cluster) stayConnected(ctx context.Context, p part, serve func(context.Context, *connection) error) {
	first := rand.IntN(len(c.config.Servers))
	for ctx.Err() == nil {
		pause := time.After(redialEvery) // The pause counts from here, so that a long-lived connection is replaced at once.
		conn, err := c.dialAny(ctx, p, first)
		if err == nil {
			first = conn.server + 1
			err = c.serveAndClose(ctx, conn, serve)
		}
		if ctx.Err() == nil && !errors.Is(err, errMoving) {
			c.problems.raise(p, err)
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

// serveAndClose runs serve, and returns why the connection has ended. It closes the connection after a panic too.
func (c *Cluster) serveAndClose(ctx context.Context, conn *connection, serve func(context.Context, *connection) error) error {
	defer conn.close()
	err := serve(ctx, conn)
	return fmt.Errorf("%s: %w", c.config.Servers[conn.server], cmp.Or(context.Cause(conn.ctx), err))
}

// dialAny reads the secrets, dials the servers headStart apart, and returns the first connection that succeeds.
// A server that does not answer therefore costs only headStart.
func (c *Cluster) dialAny(ctx context.Context, p part, first int) (*connection, error) {
	login, err := c.config.login(config.File{})
	if err != nil {
		return nil, errors.New(strings.ReplaceAll(err.Error(), "\n", "; ")) // An alarm is one line.
	}
	type result struct {
		conn *connection
		err  error
	}
	race, finish := context.WithCancel(ctx)
	defer finish()
	count := len(c.config.Servers)
	results := make(chan result)
	for i := range count {
		task.Go(ctx, func() {
			select {
			case <-time.After(time.Duration(i) * headStart):
			case <-race.Done():
				return
			}
			conn, err := c.dial(race, p, (first+i)%count, login)
			select {
			case results <- result{conn, err}:
			case <-race.Done():
				if err == nil {
					conn.close()
				}
			}
		})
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
		all = fmt.Errorf("%w; %w", all, failure) // An alarm is one line.
	}
	return nil, all
}

func (c *Cluster) dial(race context.Context, p part, server int, login []nats.Option) (*connection, error) {
	ctx, cut := context.WithCancelCause(context.Background())
	defer context.AfterFunc(race, func() { cut(nil) })()
	conn, err := nats.Connect(c.config.Servers[server], append(slices.Clone(login),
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
