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

// Path is an open way to a target.
type Path struct {
	Target
	stack  *Stack
	stream *stream // nil for UDP
	// Standing says that the connection was there before, and so may have died unnoticed.
	Standing bool
}

// Connect returns a path, over a standing connection if there is one.
func (s *Stack) Connect(ctx context.Context, t Target) (*Path, error) {
	p := &Path{Target: t, stack: s}
	if t.Transport == UDP {
		return p, nil
	}
	s.mu.Lock()
	c := s.streams[t]
	if p.Standing = c != nil && c.ctx.Err() == nil; !p.Standing {
		c = s.addStream(t, false)
		go s.run(c, t, func() (net.Conn, error) { return s.dial(c.ctx, t) })
	}
	s.mu.Unlock()
	select {
	case <-c.ready:
		p.stream = c
		return p, c.err
	case <-ctx.Done():
		return nil, fmt.Errorf("no connection in time: %w", ctx.Err())
	}
}

// Connected reports whether a connection to a target stands.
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
	if message.StringWrite(text); p.stream != nil {
		return p.stream.write(text.Bytes())
	}
	// However long it is: where UDP is all there is, fragments are better than silence.
	_, err := p.stack.datagrams.WriteToUDPAddrPort(text.Bytes(), p.Address)
	return err
}

// outlet is a path as sipgo's transactions want it. They do not own it.
type outlet struct {
	*Path
	// fallback is where responses go if the connection has closed (RFC 3261 §18.2.2).
	fallback *Target
}

func (o outlet) WriteMsg(message sip.Message) error {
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

func (o outlet) LocalAddr() net.Addr  { return o.stack.datagrams.LocalAddr() }
func (outlet) Ref(int) int            { return 1 }
func (outlet) TryClose() (int, error) { return 1, nil }
func (outlet) Close() error           { return nil }
