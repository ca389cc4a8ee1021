package node

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	mathrand "math/rand/v2"
	"slices"
	"time"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/internal/sys/lldp"
	"github.com/emsvc/emsvc/location"
)

// alarmInterval is how often the event loop looks for alarms to log.
const alarmInterval = time.Second

// loop is the state of the event loop. No other goroutine touches it.
type loop struct {
	node   *Node
	log    *slog.Logger
	role   Role
	socket socket

	settings            // that are in force
	wanted     settings // differs from those while a reload or new keys wait to be applied
	reload     reloadState
	hasNewKeys bool // the wanted credentials are to be applied at once

	identity identity
	router   *topology.Router
	route    topology.State // as of the router's last tick
	started  time.Time      // when the router was started

	ports   portList
	reports []connection.Port // what the PONA is to know of the ports
	missing []string          // names in the configuration that no interface has
	kernel  kernelWork

	installed       bpf.Node // what the datapath has
	held            []heldFrame
	inheritedDetour inheritedDetour

	learned  lldp.Learned // from the uplink's switch
	position location.LCI // the last from gpsd

	snapshotStale bool
	unsaved       bool            // the identity or the switch's location may have changed
	queuedMemory  topology.Memory // the last that the saver was given

	problems     problems
	loggedAlarms []string
	alarmsLogged time.Time

	fastTick    *time.Timer // ticks the router between idle ticks, while it is repeating something
	fastTickSet bool
}

// problems are the latest errors of the work that a node repeats.
type problems struct{ ports, datapath, reload, confine error }

func newLoop(n *Node, role Role, s settings) *loop {
	return &loop{node: n, log: n.log, role: role, settings: s, kernel: newKernelWork()}
}

// run is the event loop. It handles one event at a time, and calls advance after each.
func (l *loop) run(ctx context.Context) {
	n := l.node
	defer close(n.stopped)
	task.Ready(ctx)
	l.fastTick, l.fastTickSet = time.NewTimer(topology.TickInterval), true
	idle := time.Tick(topology.IdleInterval)
	n.interfacesChanged.Raise() // They may have changed since the node was opened.
	for {
		n.loopProgress.Work() // The idle tick keeps the waits short, so they count as work.
		var done chan struct{}
		select {
		case <-ctx.Done():
			return
		case f := <-n.frames:
			l.receive(time.Now(), f)
		case <-l.fastTick.C:
			l.fastTickSet = false
		case <-idle:
			l.idle(time.Now())
		case <-n.interfacesChanged:
			l.kernel.scanDue = true
		case result := <-l.kernel.results:
			l.takeResult(result)
		case <-n.locationChanged:
			l.takeLocations()
		case <-n.requests.changed: // The role takes them in the next step.
		case c := <-n.commands:
			c.run(l)
			done = c.done
		}
		l.advance()
		if done != nil {
			close(done)
		}
	}
}

func (l *loop) receive(now time.Time, f receivedFrame) {
	p := l.ports.byIfindex(f.ifindex)
	switch {
	case f.Kind == chain.Link && p != nil:
		l.router.Receive(now, topology.Peer{Port: p.report.Number, VLAN: f.VLAN, Address: f.Source}, f.Connection, f.Payload)
	case f.Kind == chain.Down:
		l.role.receiveDown(l, now, f.Frame.Frame)
	}
}

// idle does the periodic work, every [topology.IdleInterval].
func (l *loop) idle(now time.Time) {
	l.kernel.scheduleRescan(now, l.ports.wantXDP())
	if now.Sub(l.alarmsLogged) >= alarmInterval {
		l.alarmsLogged = now
		l.logAlarms(now)
		l.snapshotStale = true // The router does not signal a change of the VLANs in use.
	}
	if !slices.Equal(l.router.Neighbours(), l.node.Snapshot().Neighbours) {
		l.snapshotStale = true
	}
	l.role.idle(l)
}

// advance acts on whatever the last event has changed.
func (l *loop) advance() {
	l.applyNewKeys()
	l.step(time.Now())
	l.requestKernelWork()
	l.countReloads()
	l.queueSave()
	l.publishSnapshot()
	hurried := l.router.NeedsFastTicks() || l.role.hurried()
	if hurried && !l.fastTickSet {
		l.fastTick.Reset(topology.TickInterval)
	} else if !hurried && l.fastTickSet {
		l.fastTick.Stop()
	}
	l.fastTickSet = hurried
}

// step ticks the router, and carries out what the router decides: first in the datapath, and then on the wire.
func (l *loop) step(now time.Time) {
	l.role.beforeTick(l)
	output := l.router.Tick(now)
	l.setRoute(output.State)
	l.node.revoked.Store(new(l.router.Revoked()))
	l.updateDatapath(output.Trust)
	l.sendHeld()
	for _, f := range output.Frames {
		l.send(f.To, chain.Frame{Kind: chain.Link, Connection: f.ID, Payload: f.Payload})
	}
	l.role.afterTick(l, now)
}

func (l *loop) setRoute(route topology.State) {
	previous := l.route
	if route == previous {
		return
	}
	l.route = route
	l.snapshotStale = true
	moved := route.Uplink != previous.Uplink || route.Rank != previous.Rank
	if p := l.ports.byNumber(route.Uplink.Port); moved && p != nil && route.Rank != link.NoRank {
		l.log.Info("uplink selected", "port", p.Name, "next_hop", route.Uplink.Address, "vlan", route.Uplink.VLAN, "rank", route.Rank)
	}
}

// startRouter replaces the router with one that has this memory, and the trust and the detour that the datapath has.
// The new router has no ports until describePorts is called.
func (l *loop) startRouter(memory topology.Memory) error {
	var seed [32]byte
	rand.Read(seed[:])
	trusted, trustErr := l.inheritTrust()
	c := topology.Config{
		Node: l.identity.Node, Credentials: l.credentials, Secret: l.role.secret(),
		Memory: memory, Trusted: trusted, Random: mathrand.NewChaCha8(seed),
	}
	if l.fixed != nil {
		c.Fixed = topology.Peer{Port: l.identity.portNumber(l.fixed.Port), VLAN: l.fixed.VLAN, Address: l.fixed.NextHop}
	}
	l.router = topology.New(c, time.Now())
	uplink, mark, detourErr := l.node.datapath.Detour()
	l.inheritedDetour = inheritedDetour{uplink, mark, time.Now().Add(detourGrace)}
	return errors.Join(trustErr, detourErr)
}
