package node

import (
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/flood"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// Keyring is what a PONA's node needs of the site's keys.
type Keyring struct {
	Secret       *sitekey.Secret
	Hop, Sealing uint8 // the numbers of the keys that are in use
	Revocations  []sitekey.Revocation
}

// enroll returns the credentials that a PONA gives itself.
func (k Keyring) enroll(node chain.MAC) *sitekey.Credentials {
	credentials := k.Secret.Enroll(node, k.Hop)
	credentials.Site.Sealing = k.Secret.Sealing(k.Sealing)
	return &credentials
}

// SetKeyring changes a PONA's key numbers and revocations. The secret must be the one that the node was opened with.
func (n *Node) SetKeyring(keys Keyring) {
	n.call(func(l *loop) {
		l.router.Revoke(keys.Revocations...)
		l.wanted.credentials = keys.enroll(n.address)
		l.hasNewKeys = true
	})
}

// ponaRequests are what a PONA's call controller asks of its node. They are not commands, because a call must never wait.
type ponaRequests struct {
	changed      nowait.Signal
	pages        chan connection.Keys // nil on a relay
	droppedPages atomic.Uint64
	drain        atomic.Bool
}

// Page has a PONA page a connection's terminal throughout the site, once. It never waits.
// The PONA sends four pages a second, each for up to 48 terminals, those that have waited longest first.
func (n *Node) Page(keys connection.Keys) {
	if nowait.Send(n.requests.pages, keys) {
		n.requests.changed.Raise()
	} else {
		n.requests.droppedPages.Add(1)
	}
}

// Drain has relays leave this PONA for another where they can, or lets them use it again. It never waits.
func (n *Node) Drain(on bool) {
	n.requests.drain.Store(on)
	n.requests.changed.Raise()
}

// ponaRole is the [Role] of a PONA.
type ponaRole struct {
	keys   Keyring // as they were at the start
	report func(chain.MAC, []connection.Port)
	tap    bpf.Exit
}

func (r *ponaRole) open(l *loop, p platform) error {
	n := l.node
	n.requests.pages = make(chan connection.Keys, topology.MaxPageQueue)
	l.credentials = r.keys.enroll(n.address)
	tap, closer, err := p.openTAP(n.address, l.config.Ethertype)
	if err != nil {
		return err
	}
	n.closers = append(n.closers, closer)
	n.tap, r.tap = tap, tap.exit
	if err := n.datapath.SetPort(bpf.Port{Exit: r.tap, Upstream: true}, chain.Key{}); err != nil {
		return err
	}
	return n.datapath.Attach(r.tap.Ifindex, false)
}

// tasks returns none. In particular a PONA advertises nothing through hostapd, since no PONA above sends it a directory.
func (*ponaRole) tasks(*Node) []task.Task { return nil }

func (r *ponaRole) secret() *sitekey.Secret { return r.keys.Secret }

func (r *ponaRole) uplink(*loop) bpf.Uplink { return bpf.Uplink{Exit: r.tap, NextHop: r.tap.Address} }

func (r *ponaRole) ownsInterface(ifindex int) bool { return ifindex == r.tap.Ifindex }

func (*ponaRole) gatewayOwner(pinDir string) ports.Owner { return ports.PONAOwner(pinDir) }

// routerStarted gives the first router the revocations. A later router also has them from its predecessor's memory.
func (r *ponaRole) routerStarted(l *loop) { l.router.Revoke(r.keys.Revocations...) }

func (*ponaRole) beforeTick(l *loop) {
	requests := &l.node.requests
	l.router.Drain(requests.drain.Load())
	for range len(requests.pages) {
		l.router.Page(<-requests.pages)
	}
}

func (r *ponaRole) portsChanged(l *loop) { r.report(l.identity.Node, l.reports) }

func (r *ponaRole) completeSnapshot(l *loop, s *Snapshot) {
	s.Publisher = flood.Publisher{Node: l.identity.Node, Secret: r.keys.Secret, Sealing: l.credentials.Site.Sealing.Number}
}

func (*ponaRole) completeStatus(_ *loop, _ time.Time, s *Status) { s.Ready = len(s.Ports) > 0 }

// The remaining methods concern a relay's uplink and its registration, which a PONA does not have.

func (*ponaRole) afterTick(*loop, time.Time)                {}
func (*ponaRole) hurried() bool                             { return false }
func (*ponaRole) idle(*loop)                                {}
func (*ponaRole) receiveDown(*loop, time.Time, chain.Frame) {}
func (*ponaRole) snapshotPublished(*loop, *Snapshot)        {}
func (*ponaRole) alarms(*loop, time.Time) []string          { return nil }
