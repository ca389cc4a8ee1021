package node

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

const (
	// A resync catches what no notification tells of. A veth peer's XDP is such a thing, and loses frames.
	resyncInterval, xdpResyncInterval = 10 * time.Second, time.Second
	alarmInterval                     = time.Second
	// callFrames in one idle interval are more than the relays below send by themselves.
	callFrames = 3
)

// signal wakes a goroutine, once however often it is raised.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() { nowait.Wake(s) }

func (s signal) await(ctx context.Context) bool {
	select {
	case <-s:
		return true
	case <-ctx.Done():
		return false
	}
}

// Loops are those without which the node finds no way up.
func (n *Node) Loops() []sdnotify.Watch {
	return []sdnotify.Watch{n.running.Watch("topology"), n.receiving.Watch("link frames")}
}

// Run serves until ctx ends or a critical task fails. It starts the daemon's further tasks in order, after the node's own.
func (n *Node) Run(ctx context.Context, further ...task.Task) error {
	n.mu.Lock()
	ethertype := n.config.Ethertype
	n.mu.Unlock()
	changed, carrying := newSignal(), newSignal()
	n.tasks.Start(
		task.Task{Name: "interface events", Critical: true, CallsReady: true, Run: func(ctx context.Context) error { return watchInterfaces(ctx, changed) }},
		task.Task{Name: "link frames", Critical: true, Run: func(ctx context.Context) error {
			task.Go(ctx, func() { n.receive(ctx, ethertype) }) // Its read ends only with Close.
			<-ctx.Done()
			return nil
		}},
	)
	n.tasks.Start(
		task.Task{Name: "topology", Critical: true, Run: func(ctx context.Context) error { return n.loop(ctx, changed, carrying) }},
		task.Task{Name: "uplink carrier", Run: task.Loop(func(ctx context.Context) { n.watchCarrier(ctx, carrying, changed) })},
		task.Task{Name: "hostapd", Run: task.Loop(n.keepAdvertised)},
		task.Task{Name: "node state", Run: task.Loop(n.keepSaved)},
		task.Task{Name: "alert relay", Run: task.Loop(n.spreadAlerts)},
		task.Task{Name: "airtime", Run: task.Loop(func(ctx context.Context) { n.airtime.Run(ctx, n.airtimeOrders) })},
	)
	for _, t := range further {
		n.tasks.Start(t)
	}
	return n.tasks.Run(ctx)
}

func watchInterfaces(ctx context.Context, changed signal) error {
	notifications, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_TC)
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, notifications.Close)
	task.Ready(ctx)
	for ctx.Err() == nil {
		_, _, _ = notifications.Receive() // even an overrun only says that something changed
		changed.raise()
	}
	return nil
}

func (n *Node) loop(ctx context.Context, changed, carrying signal) error {
	var (
		synced, alarmed time.Time
		pushed          uint64
	)
	n.act(func(time.Time) { n.followGPSD(ctx) })
	changed.raise()
	for idle := time.Tick(topology.IdleInterval); ; {
		n.running.Work() // even its waits are short
		select {
		case <-ctx.Done():
			return nil
		case <-n.hurry.C:
			n.act(func(time.Time) { n.hurrying = false })
		case <-n.orders.given:
			n.act(func(time.Time) {})
		case <-changed:
			n.act(func(now time.Time) { n.problems.ports, synced = n.syncPorts(), now })
		case <-idle:
			n.act(func(now time.Time) {
				if since := now.Sub(synced); since >= resyncInterval || since >= xdpResyncInterval && n.usesXDP() {
					changed.raise()
				}
				n.followGPSD(ctx)
				n.followSwitch(ctx, now)
				if now.Sub(alarmed) >= alarmInterval {
					alarmed = now
					n.followConsole(n.console.config)
					n.logAlarms(now)
				}
				if !n.keepsake().same(n.saved) {
					n.unsaved.raise()
				}
				was := pushed
				if pushed = n.datapath.Pushed(); pushed-was >= callFrames && n.tap == nil {
					carrying.raise()
				}
			})
		}
	}
}

func (n *Node) act(f func(now time.Time)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.closed {
		return
	}
	f(time.Now())
	n.step(time.Now())
	// The router keeps quiet about a new uplink only for as long as a write takes.
	if n.problems.disk == nil && !n.keepsake().sameMemory(n.saved) {
		n.unsaved.raise()
	}
	hurried := n.router.Hurried() || n.registration.hurried()
	if hurried && !n.hurrying {
		n.hurry.Reset(topology.TickInterval)
	} else if !hurried && n.hurrying {
		n.hurry.Stop()
	}
	n.hurrying = hurried
}

func (n *Node) receive(ctx context.Context, ethertype uint16) {
	for ctx.Err() == nil {
		n.receiving.Wait()
		delivery, err := n.datapath.Receive()
		n.receiving.Work()
		if errors.Is(err, os.ErrClosed) {
			return
		}
		f, err := ether.Decode(delivery.Frame, ethertype)
		if err != nil || ctx.Err() != nil {
			continue
		}
		if f.Kind == chain.Link && link.CarriesAlerts(f.Payload) {
			f.VLAN = delivery.VLAN
			n.alerts.receive(delivery.Ifindex, f)
			continue
		}
		n.act(func(now time.Time) {
			if p := n.portAt(delivery.Ifindex); p != nil && f.Kind == chain.Link {
				n.router.Receive(now, topology.Peer{Port: p.report.Number, VLAN: delivery.VLAN, Address: f.Source}, f.Connection, f.Payload)
			} else if f.Kind == chain.Down {
				if n.registration.receive(now, f.Frame); n.registration.registered {
					n.Locate(n.registration.positions)
				}
				n.advertising.hear(n.registration.directory)
			}
		})
	}
}

// watchCarrier polls the uplink while it carries calls, because the kernel may
// sit on the news of a lost carrier for up to a second.
func (n *Node) watchCarrier(ctx context.Context, carrying, changed signal) {
	for carrying.await(ctx) {
		for range topology.IdleInterval / topology.TickInterval {
			n.mu.Lock()
			var uplink netInterface
			if p := n.portNumbered(n.state.Uplink.Port); p != nil {
				uplink = p.netInterface
			}
			n.mu.Unlock()
			if carrier, err := n.ethtool.LinkState(uplink.name); uplink.up && err == nil && carrier == 0 {
				changed.raise()
			}
			time.Sleep(topology.TickInterval)
		}
	}
}
