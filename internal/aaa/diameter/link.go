package diameter

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"
	"github.com/fiorix/go-diameter/v4/diam/datatype"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

const watchdog = 30 * time.Second // RFC 3539 §3.4.1

// link is one connection to a peer.
type link struct {
	conn   net.Conn
	host   string
	closed <-chan struct{}

	// writing keeps messages from interleaving. It is held during a write, which has a deadline. Calls never take it.
	writing sync.Mutex
	mu      sync.Mutex
	waiting map[uint32]chan Message // the unanswered requests, by Hop-by-Hop Identifier; guarded by mu
}

// connect dials a peer and exchanges capabilities. It then keeps the link in current until it fails, and returns why it did.
func (n *Node) connect(running context.Context, peer string, current *atomic.Pointer[link]) error {
	conn, err := n.dial(running, peer)
	if err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(context.WithoutCancel(running))
	defer fail(nil)
	context.AfterFunc(ctx, func() { _ = conn.Close() }) // Closing ends the read in receive.
	l := &link{conn: conn, closed: ctx.Done(), waiting: map[uint32]chan Message{}}
	task.Go(ctx, func() { fail(n.receive(ctx, l)) })

	answer, err := l.ask(running, n.capabilities(conn.LocalAddr().(*net.TCPAddr).IP))
	if err == nil && answer.Result() != diam.Success {
		err = fmt.Errorf("it has refused this PONA with result %d", answer.Result())
	}
	if err == nil {
		l.host = answer.Text(avp.OriginHost)
		current.Store(l)
		defer current.Store(nil)
	}
	for err == nil {
		select {
		case <-ctx.Done():
			err = ctx.Err()
		case <-running.Done():
			err = errors.Join(running.Err(), n.disconnect(ctx, l))
		case <-time.After(watchdog):
			_, err = l.ask(running, n.base(diam.DeviceWatchdog))
		}
	}
	fail(err)
	return context.Cause(ctx)
}

// disconnect sends a Disconnect-Peer-Request. Without it, the peer would make the next PONA process
// pass several watchdog exchanges before using its connection (RFC 3539 §3.4.1).
func (n *Node) disconnect(ctx context.Context, l *link) error {
	const rebooting, timeout = 0, 250 * time.Millisecond
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	_, err := l.ask(ctx, n.base(diam.DisconnectPeer).With(Number(avp.DisconnectCause, rebooting)))
	return err
}

func (n *Node) dial(ctx context.Context, peer string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	scheme, address, _ := strings.Cut(peer, "://")
	conn, err := n.Dial(ctx, "tcp", address)
	if err != nil || scheme != "tls" {
		return conn, err
	}
	settings := n.TLS().Clone()
	if settings == nil {
		return nil, errors.Join(errors.New("the files for TLS cannot be read"), conn.Close())
	}
	settings.ServerName, _, _ = net.SplitHostPort(address) // The address is valid, because it has been dialled.
	secure := tls.Client(conn, settings)
	if err := secure.HandshakeContext(ctx); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return secure, nil
}

func (n *Node) base(command uint32) Message {
	return Message{diam.NewRequest(command, 0, untyped)}.With(n.origin()...)
}

func (n *Node) capabilities(own net.IP) Message {
	m := n.base(diam.CapabilitiesExchange).With(
		diam.NewAVP(avp.HostIPAddress, avp.Mbit, 0, datatype.Address(own)), Number(avp.VendorID, 0), optional(Octets(avp.ProductName, "emsvc")))
	for _, application := range n.Applications {
		if id := Number(avp.AuthApplicationID, application); application == Rx {
			m.With(Number(avp.SupportedVendorID, TGPP), Number(avp.SupportedVendorID, etsi), group(avp.VendorSpecificApplicationID, Number(avp.VendorID, TGPP), id))
		} else {
			m.With(id)
		}
	}
	return m
}

// receive reads messages until the link fails. It answers each application's request in its own goroutine.
func (n *Node) receive(ctx context.Context, l *link) error {
	for serving := make(chan struct{}, maxServing); ; {
		m, err := Read(l.conn)
		switch {
		case err != nil:
		case !m.IsRequest():
			l.deliver(m)
		case m.Is(0, diam.DeviceWatchdog):
			err = l.send(n.Answer(m, diam.Success))
		case m.Is(0, diam.DisconnectPeer):
			err = errors.Join(errors.New("it has disconnected"), l.send(n.Answer(m, diam.Success)))
		case !slices.Contains(n.Applications, m.Header.ApplicationID):
			err = l.send(n.Answer(m, diam.ApplicationUnsupported))
		case len(serving) == maxServing:
			err = l.send(n.Answer(m, diam.TooBusy))
		default:
			serving <- struct{}{}
			task.Go(ctx, func() {
				defer func() { <-serving }()
				_ = l.send(n.Serve(ctx, m)) // A failure closes the link.
			})
		}
		if err != nil {
			return err
		}
	}
}

func (l *link) send(m Message) error {
	wire, err := m.Serialize()
	l.writing.Lock()
	defer l.writing.Unlock()
	err = errors.Join(err, l.conn.SetWriteDeadline(time.Now().Add(requestTimeout)))
	if err == nil {
		_, err = l.conn.Write(wire)
	}
	if err != nil {
		_ = l.conn.Close() // Part of the message may have been sent.
	}
	return err
}

func (l *link) deliver(answer Message) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if reply, waits := l.waiting[answer.Header.HopByHopID]; waits {
		delete(l.waiting, answer.Header.HopByHopID)
		reply <- answer
	}
}

// register notes that a request is waiting for its answer. It changes the request's Hop-by-Hop Identifier if that is in use.
func (l *link) register(request Message) (id uint32, answer chan Message) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.waiting[request.Header.HopByHopID] != nil {
		request.Header.HopByHopID++
	}
	id, answer = request.Header.HopByHopID, make(chan Message, 1)
	l.waiting[id] = answer
	return id, answer
}

func (l *link) unregister(id uint32) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.waiting, id)
}

// ask sends a request, and waits for its answer.
func (l *link) ask(ctx context.Context, request Message) (Message, error) {
	id, answer := l.register(request)
	defer l.unregister(id)
	if err := l.send(request); err != nil {
		return Message{}, err
	}
	select {
	case m := <-answer:
		return m, nil
	case <-l.closed:
		return Message{}, net.ErrClosed
	case <-ctx.Done():
		return Message{}, ctx.Err()
	case <-time.After(requestTimeout):
		return Message{}, errors.New("no answer in time")
	}
}
