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
	// maxStreams is far more than a site has peers. Beyond it, the longest idle of those that called in makes room.
	maxStreams = 1024
	// dialPatience may outlast the call that asked: the next one then finds the connection ready.
	dialPatience = 16 * time.Second
	// deadAfter is how long data may go unacknowledged, or unread.
	deadAfter = 6 * time.Second
)

// stream is a TCP or TLS connection, which stands until its peer closes it or dies.
type stream struct {
	inbound bool
	used    atomic.Int64  // Unix seconds; 0 until a message has come
	ready   chan struct{} // conn or err is set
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
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deadAfter.Milliseconds())) // or it takes minutes
	}))
}

// addStream needs the lock.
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
			time.Sleep(50 * time.Millisecond) // out of descriptors, for now
			continue
		}
		from := Target{Transport: transport, Address: unmap(conn.RemoteAddr().(*net.TCPAddr).AddrPort())}
		if !s.admitsStream(from.Address.Addr()) {
			_ = conn.Close() // nothing has been said on it
			continue
		}
		s.mu.Lock()
		c := s.addStream(from, true)
		s.mu.Unlock()
		go s.run(c, from, func() (net.Conn, error) { return conn, nil })
	}
}

func (s *Stack) dial(ctx context.Context, t Target) (net.Conn, error) {
	dialer := &net.Dialer{Control: s.controlStream, Timeout: dialPatience}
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

// run is a stream's whole life.
func (s *Stack) run(c *stream, t Target, open func() (net.Conn, error)) {
	end := func() {
		s.mu.Lock()
		if s.streams[t] == c {
			delete(s.streams, t)
		}
		s.mu.Unlock()
		c.close()
	}
	defer end()
	if c.conn, c.err = open(); c.err != nil {
		end() // before anybody hears of it and tries again
		close(c.ready)
		return
	}
	close(c.ready)
	context.AfterFunc(c.ctx, func() { _ = c.conn.Close() }) // nothing is left to say on it
	defer s.Guard()
	s.read(c, &Path{stack: s, Target: t, stream: c})
}

func (s *Stack) read(c *stream, from *Path) {
	parser, buffer := sip.NewParser().NewSIPStream(), make([]byte, 8192)
	defer parser.Close()
	for between := true; ; {
		n, err := c.conn.Read(buffer)
		if err != nil || !s.admits(from.Address.Addr()) {
			return
		}
		if between && len(bytes.Trim(buffer[:n], "\r\n")) == 0 { // a keep-alive (RFC 5626 §3.5.1)
			if n == len("\r\n\r\n") && c.write([]byte("\r\n")) != nil {
				return
			}
			continue
		}
		err = parser.ParseSIPStream(buffer[:n], func(message sip.Message) {
			c.used.Store(time.Now().Unix())
			if s.admits(from.Address.Addr()) { // one read may hold many
				s.receive(message, from)
			}
		})
		// After an error there is no telling where the next message starts.
		if between = err == nil; !between && !errors.Is(err, sip.ErrParseSipPartial) {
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
