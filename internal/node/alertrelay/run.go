package alertrelay

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	mathrand "math/rand/v2"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/alerting/flood"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// settingsLifetime is how long the task uses the node's settings before it reads them again.
const settingsLifetime = 100 * time.Millisecond

// Task returns the task that floods alerts. It sleeps for as long as the site has never had an alert.
func (r *Relay) Task() task.Task { return task.Task{Name: "alert relay", CallsReady: true, Run: r.run} }

// flooder is the state of one run of the task. After a crash, the next run restores it from the cache.
type flooder struct {
	relay  *Relay
	socket Socket
	node   *flood.Node

	settings     Settings
	settingsRead time.Time
	located      []connection.PortPosition
	published    *[]bulletin.Bulletin // the last that the flood node was given
}

func (r *Relay) run(ctx context.Context) error {
	socket, err := r.options.OpenSocket()
	if err != nil {
		return fmt.Errorf("alerts are not relayed: %w", err)
	}
	defer socket.Close()
	socket.SetPriority(ether.Background)
	task.Ready(ctx)

	var seed [32]byte
	rand.Read(seed[:])
	f := &flooder{relay: r, socket: socket, node: flood.NewNode(time.Now(), mathrand.NewChaCha8(seed))}
	f.located = r.cache.restore(f.node, r.options.Log)
	r.located.CompareAndSwap(nil, new(f.located))

	var writer task.Group
	ctx, stopWriter := context.WithCancel(ctx)
	writer.Go(ctx, func() { task.RunAll(ctx, task.Task{Name: "alert cache", Run: task.Loop(r.cache.run)}) })
	defer func() {
		stopWriter()
		writer.Wait()
		r.cache.flush()
	}()
	f.loop(ctx)
	r.cache.queue(f.node, f.located)
	return nil
}

func (f *flooder) loop(ctx context.Context) {
	due := time.NewTimer(0)
	for {
		var frame *receivedFrame
		select {
		case <-ctx.Done():
			return
		case received := <-f.relay.inbox:
			frame = &received
		case <-f.relay.woken:
			f.settingsRead = time.Time{}
		case <-due.C:
		}
		next := f.step(frame)
		due.Stop()
		if !next.IsZero() {
			due.Reset(time.Until(next))
		}
	}
}

// step takes in the frame, if there is one, and all else that is new, and sends what is due.
// It returns when it must be called again, or zero if only news can give it work.
func (f *flooder) step(frame *receivedFrame) time.Time {
	r := f.relay
	located := *r.located.Load()
	moved := !slices.Equal(located, f.located)
	f.located = located
	if time.Since(f.settingsRead) >= settingsLifetime {
		f.settings, f.settingsRead = r.options.Settings(), time.Now()
		f.node.Set(f.settings.forFlood(located, *r.uri.Load()))
	}
	if published := r.published.Load(); published != f.published {
		f.published = published
		f.node.Publish(*published)
	}
	if frame != nil {
		f.receive(*frame)
	}
	for range len(r.inbox) { // The pieces of an alert come in bursts.
		f.receive(<-r.inbox)
	}
	output := f.node.Tick(time.Now())
	for _, out := range output.Frames {
		f.send(out)
	}
	f.publishReport()
	if output.Changed || moved {
		r.cache.queue(f.node, located)
	}
	return output.Next
}

func (f *flooder) receive(frame receivedFrame) {
	from := flood.Peer{VLAN: frame.VLAN, Address: frame.Source}
	for _, p := range f.settings.Ports {
		if p.Exit.Ifindex == frame.ifindex {
			from.Port = int(p.Number)
		}
	}
	f.node.Receive(time.Now(), from, frame.Connection, frame.Payload)
}

func (f *flooder) send(frame flood.Frame) {
	for _, p := range f.settings.Ports {
		if int(p.Number) == frame.To.Port {
			// The receiver requests a lost piece again.
			_ = f.socket.Send(p.Exit.Ifindex, ether.Frame{
				Destination: frame.To.Address, Source: p.Exit.Address, VLAN: frame.To.VLAN,
				Frame: chain.Frame{Kind: chain.Link, Connection: frame.ID, Payload: frame.Payload},
			})
			return
		}
	}
}

func (f *flooder) publishReport() {
	current := &report{ports: map[uint16]flood.Showing{}, counts: f.node.Counts(), leftOut: f.node.LeftOut()}
	for _, p := range f.settings.Ports {
		current.ports[p.Number] = f.node.Showing(int(p.Number))
	}
	previous := f.relay.report.Swap(current)
	if !maps.EqualFunc(current.ports, previous.ports, sameAlerts) {
		f.relay.options.Changed()
	}
}

func sameAlerts(a, b flood.Showing) bool { return a.URI == b.URI && slices.Equal(a.Alerts, b.Alerts) }
