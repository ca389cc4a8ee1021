package node

import (
	"bytes"
	"cmp"
	"errors"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// maxHeldFrames bounds the frames that wait for the datapath. The oldest is dropped first.
const maxHeldFrames = 256

// Datapath is what a node uses of [bpf.Datapath].
type Datapath interface {
	// These only read or write BPF maps, and so do not block. The event loop alone calls them.
	SetNode(bpf.Node) error
	SetPort(p bpf.Port, key chain.Key) error
	DeletePort(ifindex int) error
	Trust(n bpf.Neighbour, node chain.MAC) error
	Distrust(bpf.Neighbour) error
	Ports() ([]bpf.Port, error)
	Trusted() (map[bpf.Neighbour]chain.MAC, error)
	Detour() (bpf.Uplink, chain.Mark, error)
	Pushed() uint64

	// These may block in the kernel. Once the node runs, package ports alone calls them.
	ports.Hooks

	// Receive waits for a frame that is for the daemon. After Close it returns [os.ErrClosed].
	Receive() (bpf.Delivery, error)
	// Counters may be called from any goroutine.
	Counters() ([]bpf.Counter, error)
	Fleeting() bool
	Close() error
}

// updateDatapath writes whatever has changed to the datapath's maps.
func (l *loop) updateDatapath(trust []topology.Trust) {
	for _, p := range l.ports {
		p.settings.Upstream = l.router.Upstream(p.report.Number)
	}
	l.problems.datapath = errors.Join(l.installNode(), l.installTrust(trust))
	for _, p := range l.ports {
		if !p.isInstalled(l.identity.Key) && !l.kernel.willRemove(p.Index) {
			l.installPort(p)
		}
	}
}

// nodeSettings returns what the datapath should have, except for the previous key: a pointer would defeat comparison.
func (l *loop) nodeSettings() bpf.Node {
	node := bpf.Node{
		Address: l.identity.Node, Enrolled: l.credentials != nil, Key: l.identity.Key.datapath(),
		Priority: l.config.Priority, Limits: l.config.Limits.datapath(), Uplink: l.role.uplink(l),
	}
	node.Detour, node.Mark = l.detour()
	if l.route.SiteKey != (sitekey.SealingKey{}) {
		copy(node.Offer[:], link.Offer{Rank: l.route.OfferedRank(), Node: l.identity.Node, SiteKey: l.route.SiteKey}.Encode())
	}
	return node
}

func (l *loop) installNode() error {
	node := l.nodeSettings()
	if node == l.installed {
		return nil
	}
	l.installed = node
	if l.identity.Previous != nil {
		node.Previous = new(l.identity.Previous.datapath())
	}
	err := l.node.datapath.SetNode(node)
	if err != nil {
		l.installed = bpf.Node{} // so that the next step tries again
	}
	return err
}

func (l *loop) installTrust(changes []topology.Trust) (err error) {
	for _, change := range changes {
		l.snapshotStale = true
		p := l.ports.byNumber(change.Peer.Port)
		if p == nil {
			continue // Removing a port removes its neighbours from the datapath too.
		}
		neighbour := bpf.Neighbour{Ifindex: p.Index, VLAN: change.Peer.VLAN, Address: change.Peer.Address}
		if change.Trusted {
			err = cmp.Or(err, l.node.datapath.Trust(neighbour, change.Node))
		} else {
			err = cmp.Or(err, l.node.datapath.Distrust(neighbour))
		}
	}
	return err
}

// distrustNeighbours withdraws the datapath's trust from all neighbours on an interface.
func (l *loop) distrustNeighbours(ifindex int) error {
	trusted, err := l.node.datapath.Trusted()
	for neighbour := range trusted {
		if neighbour.Ifindex == ifindex {
			err = errors.Join(err, l.node.datapath.Distrust(neighbour))
		}
	}
	return err
}

// finishRemovals deletes the ports that have been detached from the datapath's maps. It returns all errors of the removals.
func (l *loop) finishRemovals(result ports.Result) error {
	err := result.RemoveErr
	for _, ifindex := range result.Detached {
		err = errors.Join(err, l.node.datapath.DeletePort(ifindex))
	}
	return err
}

func (l *loop) installPort(p *port) {
	l.snapshotStale = true
	p.settingsErr = l.node.datapath.SetPort(p.settings, chain.Key(l.identity.Key.Key))
	if p.settingsErr == nil {
		p.installed, p.installedKey = p.settings, l.identity.Key
	}
}

// heldFrame is a frame that waits for the datapath.
type heldFrame struct {
	to    topology.Peer
	frame chain.Frame
}

// send sends a frame to a neighbour. Link frames promise what the datapath will do, and their replies arrive through it.
// A frame is therefore held until the datapath has been attached to the port.
func (l *loop) send(to topology.Peer, f chain.Frame) {
	p := l.ports.byNumber(to.Port)
	if p == nil {
		return
	}
	if p.awaitsHook() {
		f.Payload = bytes.Clone(f.Payload)
		l.held = append(l.held, heldFrame{to, f})
		l.held = l.held[max(0, len(l.held)-maxHeldFrames):]
		return
	}
	// A failure to send is like a loss on the wire, and the protocol repeats every frame.
	_ = l.socket.Send(p.Index, ether.Frame{Destination: to.Address, Source: p.settings.Address, VLAN: to.VLAN, Frame: f})
}

// sendHeld sends those of the held frames that need wait no longer.
func (l *loop) sendHeld() {
	held := l.held
	l.held = nil
	for _, h := range held {
		if p := l.ports.byNumber(h.to.Port); p != nil && p.awaitsHook() {
			l.held = append(l.held, h)
		} else {
			l.send(h.to, h.frame)
		}
	}
}
