package ponatest

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/pona"
	"github.com/emsvc/emsvc/internal/pona/call"
	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/internal/voip/rtpbridge"
)

const (
	// ponaPort is the number of every PONA's only port.
	ponaPort = 1
	// queueLength is how many frames wait for a PONA or a device before more are lost.
	queueLength = 4096
)

// simulatedNode is a PONA's [pona.Node] and [pona.DataPlane].
type simulatedNode struct {
	process    *process
	up         chan chain.Frame
	lastReload error

	draining  atomic.Bool
	published atomic.Int64

	mu      sync.Mutex
	revoked sitekey.Revoked
}

func (run *process) openNode(_ node.Config, keys node.Keyring, report func(chain.MAC, []connection.Port), _ *slog.Logger) (pona.Node, pona.DataPlane, error) {
	run.node = &simulatedNode{process: run, up: make(chan chain.Frame, queueLength)}
	run.node.SetKeyring(keys)
	report(run.machine.Node, []connection.Port{{Number: ponaPort, Name: "eth1", Medium: chain.MediumEthernet}})
	return run.node, run.node, nil
}

// TurnsRelaysAway reports whether the PONA tells relays to use another.
func (p *PONA) TurnsRelaysAway() bool { return p.process.Load().node.draining.Load() }

// Published returns how many public alerts the PONA is sending to the site.
func (p *PONA) Published() int { return int(p.process.Load().node.published.Load()) }

func (n *simulatedNode) Address() chain.MAC { return n.process.machine.Node }

func (n *simulatedNode) Status() node.Status {
	return node.Status{Ready: true, Node: n.Address(), Ports: []node.PortStatus{{Name: "eth1", Up: true}}, Counters: map[string]uint64{}}
}

func (n *simulatedNode) Run(ctx context.Context, _ ...task.Task) error {
	select {
	case <-ctx.Done():
		return nil
	case err := <-n.process.machine.Faults.NodeFails:
		return err
	}
}

func (n *simulatedNode) Page(keys connection.Keys) {
	for _, d := range n.devicesOf(keys.ID()) {
		if d.attachment().pona == n.process.machine {
			nowait.Send(d.paged, struct{}{})
		}
	}
}

func (n *simulatedNode) Drain(on bool) { n.draining.Store(on) }

func (n *simulatedNode) SetKeyring(keys node.Keyring) {
	for _, r := range keys.Revocations {
		n.Revoke(r)
	}
}

func (n *simulatedNode) Revoke(r sitekey.Revocation) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.revoked = n.revoked.With(r)
}

func (n *simulatedNode) Revoked() sitekey.Revoked {
	return locked(&n.mu, func() sitekey.Revoked { return n.revoked })
}

func (n *simulatedNode) Publish(all []bulletin.Bulletin) {
	faults := &n.process.machine.Faults
	if len(all) > 0 {
		faults.panicIf(&faults.PanicInPublish)
	}
	n.published.Store(int64(len(all)))
}

func (n *simulatedNode) Reloaded(err error) { n.lastReload = err }

// The simulated node has no kernel state, watchdog or radios, so these have nothing to do.

func (*simulatedNode) Loops() []sdnotify.Watch                    { return nil }
func (*simulatedNode) Close() error                               { return nil }
func (*simulatedNode) ServeAlertsUnder(string)                    {}
func (*simulatedNode) Locate([]connection.PortPosition)           {}
func (*simulatedNode) CheckReload(node.Config, config.File) error { return nil }
func (*simulatedNode) ReloadPONA(node.Config)                     {}

func (n *simulatedNode) Tasks(receive func(f chain.Frame, behind bool)) []task.Task {
	return []task.Task{{Name: "frames", Critical: true, Run: func(ctx context.Context) error {
		for {
			select {
			case <-ctx.Done():
				return nil
			case f := <-n.up:
				receive(f, false)
			}
		}
	}}}
}

// Send delivers a frame only if its chain leads to where the device is now.
func (n *simulatedNode) Send(f chain.Frame) error {
	for _, d := range n.devicesOf(f.Connection) {
		at := d.attachment()
		if at.pona == n.process.machine && bytes.Equal(f.Chain, d.chainFrom(at)) {
			nowait.Send(d.down, chain.Frame{Kind: f.Kind, Flags: f.Flags, Connection: f.Connection, Payload: bytes.Clone(f.Payload)})
		}
	}
	return nil
}

// devicesOf returns the devices that have a connection, or none if the process is dead.
func (n *simulatedNode) devicesOf(id chain.ConnectionID) (found []*device) {
	s := n.process.machine.site
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, d := range s.devices {
		if d.id == id && !n.process.dead.Load() {
			found = append(found, d)
		}
	}
	return found
}

func (n *simulatedNode) OpenMedia(c rtpbridge.Config, _ int64) (call.MediaSession, error) {
	if n.process.machine.Faults.NoMediaPorts.Load() {
		return nil, errors.New("no RTP port is free")
	}
	return &mediaSession{process: n.process, terminal: c.Terminal, codecs: c.Codecs}, nil
}
