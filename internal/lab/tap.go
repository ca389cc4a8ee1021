package lab

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/sys/netns"
)

// maxTapped is how many frames a tap keeps.
const maxTapped = 10_000

// Tap watches the EmSvc frames on a port, and can add its own.
type Tap struct {
	port Port
	wire *netns.Wire

	mu   sync.Mutex
	seen []capturedFrame
}

type capturedFrame struct {
	ether.Frame
	at time.Time
}

// Tap starts watching. What XDP takes on this port is seen only from the far end.
func (p Port) Tap() *Tap { return p.tap(func(ether.Frame) bool { return true }) }

func (p Port) tap(keep func(ether.Frame) bool) *Tap {
	t := &Tap{port: p, wire: must(p.Host.Wire(p.Name))}
	p.Host.site.Defer(func() { _ = t.wire.Close() }) // a socket has nothing to flush
	go func() {
		for kept := 0; kept < maxTapped; {
			captured, err := t.wire.Capture(context.Background())
			if err != nil {
				return
			}
			if f, err := ether.Decode(captured.Frame, chain.Ethertype); err == nil && keep(f) {
				t.mu.Lock()
				t.seen, kept = append(t.seen, capturedFrame{f, captured.Time}), kept+1
				t.mu.Unlock()
			}
		}
	}()
	return t
}

// Frames returns those seen so far, in both directions.
func (t *Tap) Frames() (frames []ether.Frame) {
	for _, s := range t.captured() {
		frames = append(frames, s.Frame)
	}
	return frames
}

func (t *Tap) captured() []capturedFrame {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.seen // only ever appended to
}

// First waits for a frame that meets a condition, and returns the first that did.
func (t *Tap) First(what string, is func(ether.Frame) bool) (first ether.Frame) {
	t.port.Host.site.Await(what+" passes "+t.port.Name+" of "+t.port.Host.Name, func() bool {
		frames := t.Frames()
		at := slices.IndexFunc(frames, is)
		if at >= 0 {
			first = frames[at]
		}
		return at >= 0
	})
	return first
}

// Send sends a frame from the port.
func (t *Tap) Send(f ether.Frame) { t.SendRaw(must(f.Append(nil, chain.Ethertype))) }

// SendRaw sends any bytes as a frame.
func (t *Tap) SendRaw(frame []byte) { Must(t.wire.Send(frame)) }
