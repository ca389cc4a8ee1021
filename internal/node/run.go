package node

import (
	"context"
	"errors"
	"os"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// frameQueueSize is how many frames may wait for the event loop. Further frames wait in the datapath's ring buffer.
const frameQueueSize = 16

// receivedFrame is a frame that the datapath has delivered to the daemon.
type receivedFrame struct {
	ifindex int
	ether.Frame
}

// Loops returns those that feed the watchdog, because the node cannot keep an uplink without them.
// The goroutine that does netlink work is not among them: a restart would not make the kernel faster.
func (n *Node) Loops() []sdnotify.Watch {
	return []sdnotify.Watch{n.loopProgress.Watch("topology"), n.frameProgress.Watch("link frames")}
}

// Run serves until ctx ends or a critical task fails, and then returns that task's error.
// It starts the daemon's further tasks in order, after the node's own. It may be called only once.
func (n *Node) Run(ctx context.Context, further ...task.Task) error {
	n.started.Store(true)
	roleTasks := n.loop.role.tasks(n)
	requests, results := n.loop.kernel.requests, n.loop.kernel.results
	// The subscription comes before the event loop's first scan, so that no change falls between them.
	n.tasks.Start(
		task.Task{Name: "interface events", Critical: true, CallsReady: true, Run: func(ctx context.Context) error {
			return n.kernel.Watch(ctx, n.interfacesChanged.Raise)
		}},
		task.Task{Name: "ports", Critical: true, Run: task.Loop(func(ctx context.Context) { n.portManager().Run(ctx, requests, results) })},
		task.Task{Name: "link frames", Critical: true, Run: task.Loop(func(ctx context.Context) {
			task.Go(ctx, func() { n.receiveFrames(ctx) }) // Only Close ends its read, so the task does not wait for it.
			<-ctx.Done()
		})},
	)
	n.tasks.Start(task.Task{Name: "topology", Critical: true, CallsReady: true, Run: task.Loop(n.loop.run)})
	n.tasks.Start(append(roleTasks,
		task.Task{Name: "node state", Run: task.Loop(func(ctx context.Context) { n.saver.run(ctx, n.stopped) })},
		n.gpsd.Task(),
		n.alerts.Task(),
		n.airtime.Task(n.airtimeSettings),
	)...)
	for _, t := range further {
		n.tasks.Start(t)
	}
	return n.tasks.Run(ctx)
}

// receiveFrames passes the datapath's deliveries on. Alerts bypass the event loop, so that many of them cannot delay routing.
func (n *Node) receiveFrames(ctx context.Context) {
	ethertype := n.Snapshot().Config.Ethertype
	for ctx.Err() == nil {
		n.frameProgress.Wait()
		delivery, err := n.datapath.Receive()
		n.frameProgress.Work()
		if errors.Is(err, os.ErrClosed) {
			return
		}
		f, err := ether.Decode(delivery.Frame, ethertype)
		if err != nil {
			continue
		}
		f.VLAN = delivery.VLAN
		if f.Kind == chain.Link && link.CarriesAlerts(f.Payload) {
			n.alerts.Receive(delivery.Ifindex, f)
			continue
		}
		select {
		case n.frames <- receivedFrame{delivery.Ifindex, f}:
		case <-ctx.Done():
		}
	}
}
