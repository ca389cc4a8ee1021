package sipnet

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/emiago/sipgo/sip"
	"golang.org/x/sys/unix"
)

const (
	// maxStreams is far more than a site has peers. Beyond it, the inbound connection that has been idle longest is
	// closed.
	maxStreams = 1024
	// dialTimeout may outlast the call that asked for the connection. The next call then finds the connection ready.
	dialTimeout = 16 * time.Second
	// deadAfter is how long sent data may remain unacknowledged or unread before the connection is closed.
	deadAfter = 6 * time.Second
)

// stream is a TCP or TLS connection. It stays open until the peer closes it or stops responding.
type stream struct {
	inbound bool
	used    atomic.Int64  // when the last message arrived, in Unix seconds; 0 before the first
	ready   chan struct{} // closed once conn or err is set
	conn    net.Conn
	err     error
	ctx     context.Context
	close   context.CancelFunc
}

func (c *stream) open() bool {
	select {
	case <-c.ready:
		return c.ctx.Err() == nil
	default:
		return false
	}
}

func (s *Stack) controlStream(network, address string, conn syscall.RawConn) error {
	return errors.Join(s.config.DSCP.Control(network, address, conn), conn.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deadAfter.Milliseconds())) // By default, detecting a dead peer takes minutes.
	}))
}

// addStream adds a connection that is not ready yet. The caller holds s.mu.
func (s *Stack) addStream(t Target, inbound bool) *stream {
	if len(s.streams) >= maxStreams {
		var idlest *stream
		for _, other := range s.streams {
			if other.inbound && other.ctx.Err() == nil && (idlest == nil || other.used.Load() < idlest.used.Load()) {
				idlest = other
			}
		}
		if idlest != nil {
			idlest.close()
		}
	}
	c := &stream{inbound: inbound, ready: make(chan struct{})}
	c.ctx, c.close = context.WithCancel(s.ctx)
	s.streams[t] = c
	return c
}

func (s *Stack) accept(transport string, listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(50 * time.Millisecond) // The process may be out of file descriptors.
			continue
		}
		s.Confine("SIP "+transport+" listener", func() { s.serveConn(transport, conn) })
	}
}

// serveConn starts to read an inbound connection, or closes it if its source is not admitted.
func (s *Stack) serveConn(transport string, conn net.Conn) {
	var c *stream
	defer func() {
		if c == nil {
			_ = conn.Close() // Nothing has been sent on it.
		}
	}()
	from := Target{Transport: transport, Address: unmap(conn.RemoteAddr().(*net.TCPAddr).AddrPort())}
	if s.admitsStream(from.Address.Addr()) {
		s.locked(func() { c = s.addStream(from, true) })
		go s.run(c, from, func() (net.Conn, error) { return conn, nil })
	}
}

func (s *Stack) dial(ctx context.Context, t Target) (net.Conn, error) {
	dialer := &net.Dialer{Control: s.controlStream, Timeout: dialTimeout}
	if own := s.config.Listen.Addr(); !own.IsUnspecified() {
		dialer.LocalAddr = &net.TCPAddr{IP: own.AsSlice()}
	}
	if t.Transport == TCP {
		return dialer.DialContext(ctx, "tcp", t.Address.String())
	}
	config := s.tls.Load().Clone()
	config.ServerName = t.Name
	return (&tls.Dialer{NetDialer: dialer, Config: config}).DialContext(ctx, "tcp", t.Address.String())
}

// run opens a connection, reads it until it closes, and removes it from the table.
func (s *Stack) run(c *stream, t Target, open func() (net.Conn, error)) {
	end := func() {
		s.locked(func() {
			if s.streams[t] == c {
				delete(s.streams, t)
			}
		})
		c.close()
	}
	defer end()
	c.err = errors.New("opening the connection has crashed") // This stays if open panics, as a TLS callback can.
	s.Confine("SIP connection", func() { c.conn, c.err = open() })
	if c.err != nil {
		end() // Remove it before any waiter learns of the error and tries again.
		close(c.ready)
		return
	}
	close(c.ready)
	context.AfterFunc(c.ctx, func() { _ = c.conn.Close() }) // Nothing remains to be sent.
	defer s.guardMessage()
	s.read(c, &Path{stack: s, Target: t, stream: c})
}

func (s *Stack) read(c *stream, from *Path) {
	parser, buffer := sip.NewParser().NewSIPStream(), make([]byte, 8192)
	defer parser.Close()
	for betweenMessages := true; ; {
		n, err := c.conn.Read(buffer)
		if err != nil || !s.admits(from.Address.Addr()) {
			return
		}
		if betweenMessages && len(bytes.Trim(buffer[:n], "\r\n")) == 0 { // a keep-alive (RFC 5626 §3.5.1)
			if n == len("\r\n\r\n") && c.write([]byte("\r\n")) != nil {
				return
			}
			continue
		}
		err = parser.ParseSIPStream(buffer[:n], func(message sip.Message) {
			c.used.Store(time.Now().Unix())
			if s.admits(from.Address.Addr()) { // One read may hold many messages.
				s.receive(message, from)
			}
		})
		// After a parse error, the start of the next message cannot be found.
		betweenMessages = err == nil
		if !betweenMessages && !errors.Is(err, sip.ErrParseSipPartial) {
			s.config.Malformed()
			return
		}
	}
}

func (c *stream) write(b []byte) error {
	err := c.conn.SetWriteDeadline(time.Now().Add(deadAfter))
	if err == nil {
		_, err = c.conn.Write(b)
	}
	if err != nil {
		c.close()
	}
	return err
}
