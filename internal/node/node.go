// Package node is what relays and PONAs both run: it keeps the datapath in step
// with the interfaces, the configuration and the topology.
package node

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	mathrand "math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/safchain/ethtool"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/wifi/airtime"
)

// Node is one relay or PONA, below the calls.
type Node struct {
	log      *slog.Logger
	tasks    *task.Supervisor
	datapath *bpf.Datapath
	socket   *ether.Socket
	ethtool  *ethtool.Ethtool
	// Only a PONA has these.
	tap    *TAP
	secret *sitekey.Secret
	report func(chain.MAC, []connection.Port)

	revoked atomic.Pointer[sitekey.Revoked]
	orders  orders
	alerts  alerts
	airtime airtime.Arbiter

	running, receiving sdnotify.Loop

	mu           sync.Mutex
	config       Config
	credentials  *sitekey.Credentials
	fixed        *FixedUplink
	identity     identity
	router       *topology.Router
	state        topology.State
	ports        []*port
	reports      []connection.Port // what the PONA is to know of them
	installed    bpf.Node
	oldDetour    oldDetour
	registration registration
	lldp         uplinkSwitch
	gpsd         receiver
	advertising  advertising
	problems     problems
	alarms       []string
	started      time.Time
	reloads      uint64
	closed       bool
	saved        keepsake
	confined     map[bpf.Scope]bpf.Confinement
	unsaved      signal
	missing      []string    // ports that are named, and not there
	hurry        *time.Timer // runs while hurrying
	hurrying     bool
	console      console
}

// problems are the latest failures of the things that a node does again and again.
type problems struct{ ports, datapath, disk, reload, confine error }

// OpenRelay attaches a relay's datapath.
func OpenRelay(c RelayConfig, log *slog.Logger) (*Node, error) {
	n := &Node{log: log, config: c.Config, credentials: c.credentials, fixed: c.Uplink, lldp: uplinkSwitch{mode: c.LLDP}}
	err := n.open(Keyring{})
	if err == nil {
		n.followConsole(c.Console)
	}
	return n, err
}

// OpenPONA attaches a PONA's datapath, whose uplink is [Node.TAP]. It calls
// report with its own ports, at once and whenever they change.
func OpenPONA(c Config, keys Keyring, report func(chain.MAC, []connection.Port), log *slog.Logger) (*Node, error) {
	n := &Node{log: log, config: c, secret: keys.Secret, report: report}
	n.orders.given, n.orders.sought = newSignal(), make(chan connection.Keys, topology.MaxSought)
	return n, n.open(keys)
}

func (n *Node) open(keys Keyring) (err error) {
	defer func() {
		if err != nil {
			err = errors.Join(err, n.Close())
		}
	}()
	n.hurry, n.hurrying, n.unsaved = time.NewTimer(topology.TickInterval), true, newSignal()
	n.advertising.changed = newSignal()
	n.tasks = task.NewSupervisor(n.log)
	if n.socket, err = ether.Sender(n.config.Ethertype); err != nil {
		return err
	}
	n.socket.SetPriority(n.config.Priority)
	if err := n.alerts.open(n.config); err != nil {
		return err
	}
	if n.ethtool, err = ethtool.NewEthtool(); err != nil {
		return err
	}
	interfaces, err := findInterfaces(&n.config)
	if err != nil {
		return err
	}
	if n.identity, err = loadIdentity(n.config, interfaces); err != nil {
		return err
	}
	if n.datapath, err = bpf.Open(bpf.Options{PinDir: n.config.PinDir, Ethertype: n.config.Ethertype, Clsact: n.config.Clsact}); err != nil {
		return err
	}
	if n.datapath.Fleeting() {
		n.log.Warn("the datapath will end with this process, whose mounts are its own: put pin_dir on a BPF file system that is mounted outside")
	}
	if n.secret != nil {
		n.credentials = n.enroll(keys)
		if err := n.attachTAP(); err != nil {
			return err
		}
	}
	n.identity.useKey(n.credentials)
	n.started = time.Now()
	memory, err := memoryFormat.Read(memoryPath(n.config))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		n.log.Warn("finding the way afresh", "error", err)
	}
	n.rememberSwitch()
	if err := errors.Join(n.startRouter(memory), n.syncPorts(), n.inheritPosition(), n.removeStalePorts()); err != nil {
		return err
	}
	n.router.Revoke(keys.Revocations...)
	n.step(n.started)
	for _, p := range n.ports {
		if err := p.failure(); err != nil {
			return fmt.Errorf("port %s: %w", p.name, err)
		}
	}
	return n.problems.datapath
}

func (n *Node) attachTAP() (err error) {
	if n.tap, err = openTAP(n.identity.Node, n.config.Ethertype); err != nil {
		return err
	}
	if err := n.datapath.SetPort(bpf.Port{Exit: n.tap.exit, Upstream: true}, chain.Key{}); err != nil {
		return err
	}
	return n.datapath.Attach(n.tap.exit.Ifindex, false)
}

// startRouter gives a new router a memory, and the trust that the datapath has.
func (n *Node) startRouter(memory topology.Memory) (err error) {
	var seed [32]byte
	rand.Read(seed[:])
	c := topology.Config{Node: n.identity.Node, Credentials: n.credentials, Secret: n.secret, Memory: memory, Random: mathrand.NewChaCha8(seed)}
	if n.fixed != nil {
		c.Fixed = topology.Peer{Port: n.identity.portNumber(n.fixed.Port), VLAN: n.fixed.VLAN, Address: n.fixed.NextHop}
	}
	c.Trusted, err = n.inheritTrust()
	n.router = topology.New(c, time.Now())
	return errors.Join(err, n.inheritDetour())
}

func (n *Node) inheritTrust() (map[topology.Peer]chain.MAC, error) {
	ports, err := n.datapath.Ports()
	if err != nil {
		return nil, err
	}
	numbers := map[int]uint16{}
	for _, p := range ports {
		numbers[p.Ifindex] = p.Hop.Port
	}
	neighbours, err := n.datapath.Trusted()
	trusted := map[topology.Peer]chain.MAC{}
	for neighbour, node := range neighbours {
		if number := numbers[neighbour.Ifindex]; number != 0 && n.credentials != nil {
			trusted[topology.Peer{Port: number, VLAN: neighbour.VLAN, Address: neighbour.Address}] = node
		} else {
			err = errors.Join(err, n.datapath.Distrust(neighbour))
		}
	}
	return trusted, err
}

// removeStalePorts detaches from the ports that only an earlier process had.
func (n *Node) removeStalePorts() error {
	ports, err := n.datapath.Ports()
	for _, old := range ports {
		switch p := n.portAt(old.Ifindex); {
		case n.tap != nil && old.Ifindex == n.tap.exit.Ifindex:
		case p == nil:
			n.router.RemovePort(old.Hop.Port)
			err = errors.Join(err, n.removePort(old))
		case p.settings.Address != old.Address:
			err = errors.Join(err, release(old))
		}
	}
	return err
}

// Close leaves the datapath forwarding.
func (n *Node) Close() (err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.closed = true
	n.followConsole(ConsoleConfig{})
	if n.socket != nil {
		err = n.socket.Close()
	}
	if n.alerts.socket != nil {
		err = errors.Join(err, n.alerts.socket.Close())
	}
	if n.ethtool != nil {
		n.ethtool.Close()
	}
	if n.tap != nil {
		err = errors.Join(err, n.tap.file.Close())
	}
	if n.datapath != nil {
		err = errors.Join(err, n.datapath.Close())
	}
	return err
}

// TAP returns a PONA's uplink.
func (n *Node) TAP() *TAP { return n.tap }

// step lets the router act, and carries out what it decides.
func (n *Node) step(now time.Time) {
	if n.tap != nil {
		n.takeOrders()
	}
	output := n.router.Tick(now)
	if was, is := n.state, output.State; was.Uplink != is.Uplink || was.Rank != is.Rank {
		if p := n.portNumbered(is.Uplink.Port); p != nil && is.Rank != link.NoRank {
			n.log.Info("way up", "port", p.name, "next_hop", is.Uplink.Address, "vlan", is.Uplink.VLAN, "rank", is.Rank)
		}
	}
	n.state = output.State
	n.revoked.Store(new(n.router.Revoked()))
	n.problems.datapath = errors.Join(n.installNode(), n.installTrust(output.Trust))
	for _, p := range n.ports {
		n.installPort(p)
	}
	for _, f := range output.Frames {
		n.send(f.To, chain.Frame{Kind: chain.Link, Connection: f.ID, Payload: f.Payload})
	}
	if n.tap == nil {
		n.register(now)
	}
}

func (n *Node) installNode() error {
	settings := bpf.Node{
		Address: n.identity.Node, Enrolled: n.credentials != nil, Key: n.identity.Key.datapath(),
		Priority: n.config.Priority, Limits: n.config.Limits.datapath(),
	}
	if n.tap != nil {
		settings.Uplink = bpf.Uplink{Exit: n.tap.exit, NextHop: n.tap.exit.Address}
	} else if p := n.portNumbered(n.state.Uplink.Port); p != nil {
		settings.Uplink = bpf.Uplink{Exit: p.settings.Exit, NextHop: n.state.Uplink.Address, VLAN: n.state.Uplink.VLAN}
	}
	settings.Detour, settings.Mark = n.detour()
	if n.state.SiteKey != (sitekey.SealingKey{}) {
		copy(settings.Offer[:], link.Offer{Rank: n.state.OfferedRank(), Node: n.identity.Node, SiteKey: n.state.SiteKey}.Encode())
	}
	if settings == n.installed {
		return nil
	}
	n.installed = settings
	if n.identity.Previous != nil {
		settings.Previous = new(n.identity.Previous.datapath())
	}
	err := n.datapath.SetNode(settings)
	if err != nil {
		n.installed = bpf.Node{} // try again
	}
	return err
}

func (n *Node) installTrust(changes []topology.Trust) (err error) {
	for _, change := range changes {
		p := n.portNumbered(change.Peer.Port)
		if p == nil {
			continue // the datapath forgot its neighbours with it
		}
		neighbour := bpf.Neighbour{Ifindex: p.index, VLAN: change.Peer.VLAN, Address: change.Peer.Address}
		if change.Trusted {
			err = cmp.Or(err, n.datapath.Trust(neighbour, change.Node))
		} else {
			err = cmp.Or(err, n.datapath.Distrust(neighbour))
		}
	}
	return err
}

func (n *Node) send(to topology.Peer, f chain.Frame) {
	if p := n.portNumbered(to.Port); p != nil {
		// Failing to send is one more way to lose a frame, and every frame here is repeated.
		_ = n.socket.Send(p.index, ether.Frame{Destination: to.Address, Source: p.settings.Address, VLAN: to.VLAN, Frame: f})
	}
}
