package node

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"time"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/node/alertrelay"
	"github.com/emsvc/emsvc/internal/node/beacon"
	"github.com/emsvc/emsvc/internal/node/locsource"
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// platform opens what a node needs of the kernel. Tests replace it, and so need no root.
type platform struct {
	openKernel   func() (ports.Kernel, io.Closer, error)
	openDatapath func(bpf.Options) (Datapath, error)
	openSocket   func(ethertype uint16) (socket, error)
	openTAP      func(node chain.MAC, ethertype uint16) (*TAP, io.Closer, error)
}

// socket sends Ethernet frames without waiting.
type socket = alertrelay.Socket

func linux() platform {
	return platform{
		openKernel: func() (ports.Kernel, io.Closer, error) {
			kernel, err := ports.OpenLinux()
			return kernel, kernel, err
		},
		openDatapath: func(options bpf.Options) (Datapath, error) { return bpf.Open(options) },
		openSocket:   func(ethertype uint16) (socket, error) { return ether.Sender(ethertype) },
		openTAP:      openTAP,
	}
}

// OpenRelay attaches a relay's datapath.
func OpenRelay(c RelayConfig, log *slog.Logger) (*Node, error) {
	return open(linux(), newRelayRole(), c.settings(), log)
}

// OpenPONA attaches a PONA's datapath, whose uplink is [Node.TAP]. It calls report with the PONA's own ports, at once and
// whenever they change. The event loop makes the later calls, so report must return soon, and may use only
// those methods of the node that never wait.
func OpenPONA(c Config, keys Keyring, report func(chain.MAC, []connection.Port), log *slog.Logger) (*Node, error) {
	return open(linux(), &ponaRole{keys: keys, report: report}, settings{config: c}, log)
}

func open(p platform, role Role, s settings, log *slog.Logger) (*Node, error) {
	n := &Node{
		log: log, tasks: task.NewSupervisor(log), stopped: make(chan struct{}),
		commands: make(chan command, commandQueueSize), frames: make(chan receivedFrame, frameQueueSize),
		interfacesChanged: nowait.NewSignal(), locationChanged: nowait.NewSignal(),
	}
	n.requests.changed = nowait.NewSignal()
	n.loop = newLoop(n, role, s)
	n.createFeatures(p, s.config)
	err := n.acquire(p, s)
	if err == nil {
		err = n.loop.start(p)
	}
	if err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

// createFeatures creates the optional features. Each acquires its resources only when its task runs.
func (n *Node) createFeatures(p platform, c Config) {
	n.loop.learned = readSwitch(c, n.log)
	n.saver = newSaver(c, n.loop.learned)
	n.gpsd = locsource.NewGPSD(n.locationChanged.Raise)
	n.lldp = locsource.NewLLDP(n.loop.learned, n.locationChanged.Raise)
	n.beacons = beacon.NewAdvertiser(func() beacon.Settings { return n.Snapshot().beaconSettings(n.alerts) })
	n.alerts = alertrelay.New(alertrelay.Options{
		StateDir: c.StateDir, Log: n.log, Changed: n.beacons.Wake,
		OpenSocket: func() (socket, error) { return p.openSocket(c.Ethertype) },
		Settings:   func() alertrelay.Settings { return n.Snapshot().alertSettings() },
	})
}

// acquire opens what the event loop cannot work without, and finds the node's identity.
func (n *Node) acquire(p platform, s settings) error {
	c, l := s.config, n.loop
	sender, err := p.openSocket(c.Ethertype)
	if err != nil {
		return err
	}
	n.closers = append(n.closers, sender)
	sender.SetPriority(c.Priority)
	l.socket = sender

	kernel, closer, err := p.openKernel()
	if err != nil {
		return err
	}
	n.closers = append(n.closers, closer)
	n.kernel = kernel

	found, err := ports.List(kernel, c.portSettings(s.fixed))
	if err != nil {
		return err
	}
	l.identity, err = loadIdentity(c, found)
	if err != nil {
		return err
	}
	n.address = l.identity.Node

	datapath, err := p.openDatapath(bpf.Options{PinDir: c.PinDir, Ethertype: c.Ethertype, Clsact: c.Clsact})
	if err != nil {
		return err
	}
	n.closers = append(n.closers, datapath)
	n.datapath = datapath
	if datapath.Fleeting() {
		n.log.Warn("the datapath will stop when this process exits, because the process has a private mount namespace: put pin_dir on a BPF file system that is mounted outside that namespace")
	}
	return nil
}

func (n *Node) portManager() ports.Manager {
	return ports.Manager{Kernel: n.kernel, Hooks: n.datapath, Log: n.log}
}

// start takes over what an earlier process left in the datapath, and attaches to the ports.
// No task runs yet, so start waits for the kernel itself.
func (l *loop) start(p platform) error {
	if err := l.role.open(l, p); err != nil {
		return err
	}
	l.wanted = l.settings
	l.identity.useKey(l.credentials)
	l.started = time.Now()
	routerErr := l.startRouter(readMemory(l.config, l.log))

	manager := l.node.portManager()
	l.takeResult(manager.Do(l.scanRequest()))
	if err := errors.Join(routerErr, l.problems.ports, l.inheritPosition(), l.removeStalePorts(manager)); err != nil {
		return err
	}
	l.role.routerStarted(l)
	l.step(time.Now())
	l.takeResult(manager.Do(ports.Request{Attach: l.ports.attachments()}))
	l.step(time.Now())
	for _, p := range l.ports {
		if err := p.failure(); err != nil {
			return fmt.Errorf("port %s: %w", p.Name, err)
		}
	}
	l.publishSnapshot()
	l.publishStatus()
	return l.problems.datapath
}

// inheritPosition takes over the position that the datapath has, so that a restart without a GPS fix loses nothing.
func (l *loop) inheritPosition() error {
	installed, err := l.node.datapath.Ports()
	for _, old := range installed {
		p := l.ports.byIfindex(old.Ifindex)
		if p != nil && p.report.Moving && p.report.Digest == old.Hop.Digest {
			l.moveTo(old.Hop.Position)
		}
	}
	return err
}

// removeStalePorts detaches from the ports that only an earlier process had, and releases addresses that have changed.
func (l *loop) removeStalePorts(manager ports.Manager) error {
	installed, err := l.node.datapath.Ports()
	var request ports.Request
	for _, old := range installed {
		p := l.ports.byIfindex(old.Ifindex)
		switch {
		case l.role.ownsInterface(old.Ifindex):
		case p == nil:
			l.router.RemovePort(old.Hop.Port)
			err = errors.Join(err, l.distrustNeighbours(old.Ifindex))
			request.Remove = append(request.Remove, old)
		case p.settings.Address != old.Address:
			request.Release = append(request.Release, old)
		}
	}
	l.describePorts() // A stale port may have had the number of a present one.
	return errors.Join(err, l.finishRemovals(manager.Do(request)))
}

// inheritTrust returns the neighbours that the datapath trusts, which an earlier router authenticated.
// It withdraws the trust from those that this router could not verify again.
func (l *loop) inheritTrust() (map[topology.Peer]chain.MAC, error) {
	datapath := l.node.datapath
	installed, err := datapath.Ports()
	if err != nil {
		return nil, err
	}
	numbers := map[int]uint16{}
	for _, p := range installed {
		numbers[p.Ifindex] = p.Hop.Port
	}
	neighbours, err := datapath.Trusted()
	trusted := map[topology.Peer]chain.MAC{}
	for neighbour, node := range neighbours {
		if number := numbers[neighbour.Ifindex]; number != 0 && l.credentials != nil {
			trusted[topology.Peer{Port: number, VLAN: neighbour.VLAN, Address: neighbour.Address}] = node
		} else {
			err = errors.Join(err, datapath.Distrust(neighbour))
		}
	}
	return trusted, err
}
