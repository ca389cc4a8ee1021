package sipnet

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"
)

// Path is a connection to a target, or for UDP only the target's address.
type Path struct {
	Target
	stack  *Stack
	stream *stream // nil for UDP
	// Reused says that the connection already existed, and so may have died unnoticed.
	Reused bool
}

// Connect returns a path to a target. It reuses an existing connection if there is one.
func (s *Stack) Connect(ctx context.Context, t Target) (*Path, error) {
	p := &Path{Target: t, stack: s}
	if t.Transport == UDP {
		return p, nil
	}
	var c *stream
	s.locked(func() {
		c = s.streams[t]
		p.Reused = c != nil && c.ctx.Err() == nil
		if !p.Reused {
			c = s.addStream(t, false)
			go s.run(c, t, func() (net.Conn, error) { return s.dial(c.ctx, t) })
		}
	})
	select {
	case <-c.ready:
		p.stream = c
		return p, c.err
	case <-ctx.Done():
		return nil, fmt.Errorf("no connection in time: %w", ctx.Err())
	}
}

// Connected reports whether a connection to a target is open or being opened.
func (s *Stack) Connected(t Target) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.streams[t] != nil && s.streams[t].ctx.Err() == nil
}

// Lost is closed when the path's connection has ended.
func (p *Path) Lost() <-chan struct{} {
	if p.stream == nil {
		return nil
	}
	return p.stream.ctx.Done()
}

var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// Send sends a message outside any transaction.
func (p *Path) Send(message sip.Message) error {
	text := buffers.Get().(*bytes.Buffer)
	defer buffers.Put(text)
	text.Reset()
	message.StringWrite(text)
	if p.stream != nil {
		return p.stream.write(text.Bytes())
	}
	// Send it however long it is. If UDP is the only transport, IP fragments are better than no call.
	_, err := p.stack.datagrams.WriteToUDPAddrPort(text.Bytes(), p.Address)
	return err
}

// txConn adapts a path to the connection interface of sipgo's transactions. They do not own the connection.
type txConn struct {
	*Path
	// fallback is where responses go if the connection has closed (RFC 3261 §18.2.2).
	fallback *Target
}

func (o txConn) WriteMsg(message sip.Message) error {
	defer o.stack.guardMessage() // sipgo also calls this from its retransmission timers.
	err := o.Send(message)
	if err == nil || o.fallback == nil {
		return err
	}
	ctx, cancel := context.WithTimeout(o.stack.ctx, 2*time.Second)
	defer cancel()
	again, err := o.stack.Connect(ctx, *o.fallback)
	if err != nil {
		return err
	}
	return again.Send(message)
}

func (o txConn) LocalAddr() net.Addr  { return o.stack.datagrams.LocalAddr() }
func (txConn) Ref(int) int            { return 1 }
func (txConn) TryClose() (int, error) { return 1, nil }
func (txConn) Close() error           { return nil }
