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

// maxTapped is how many frames a tap stores.
const maxTapped = 10_000

// Tap captures the emsvc frames on a port, and can send frames from it.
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

// Tap starts a capture. Frames that XDP takes on this port can be captured only at the other end of the cable.
func (p Port) Tap() *Tap { return p.tap(func(ether.Frame) bool { return true }) }

// tap starts a capture that stores only the frames that keep accepts.
func (p Port) tap(keep func(ether.Frame) bool) *Tap {
	t := &Tap{port: p, wire: must(p.Host.Wire(p.Name))}
	p.Host.site.Defer(func() { _ = t.wire.Close() }) // A socket has nothing to flush.
	go func() {
		for kept := 0; kept < maxTapped; {
			captured, err := t.wire.Capture(context.Background())
			if err != nil {
				return
			}
			if f, err := ether.Decode(captured.Frame, chain.Ethertype); err == nil && keep(f) {
				t.mu.Lock()
				t.seen = append(t.seen, capturedFrame{f, captured.Time})
				kept++
				t.mu.Unlock()
			}
		}
	}()
	return t
}

// Frames returns the frames captured so far, in both directions.
func (t *Tap) Frames() (frames []ether.Frame) {
	for _, s := range t.captured() {
		frames = append(frames, s.Frame)
	}
	return frames
}

func (t *Tap) captured() []capturedFrame {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.seen // The slice is only appended to, so sharing it is safe.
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
