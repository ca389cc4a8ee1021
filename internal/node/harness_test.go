package node

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/internal/node/ports/portstest"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

const tapIfindex = 200

var siteSecret = sitekey.NewSecret(sitekey.Key{1})

// machine is a simulated host: its kernel, its datapath and its cables. It carries link frames, and drops all others.
// It must be used inside a synctest bubble.
type machine struct {
	*portstest.Kernel
	t          *testing.T
	config     Config
	deliveries chan bpf.Delivery
	closed     chan struct{}
	// crashAlerts makes the alert relay panic when it next sends a frame.
	crashAlerts atomic.Bool
	watchErr    chan error

	mu      sync.Mutex
	cables  map[int]cableEnd
	node    bpf.Node
	ports   map[int]bpf.Port
	trusted map[bpf.Neighbour]chain.MAC
}

type cableEnd struct {
	machine *machine
	ifindex int
}

// newMachine returns a machine whose ports are those of the links that are named eth*.
func newMachine(t *testing.T, links ...netlink.Link) *machine {
	c := Defaults("test")
	c.StateDir, c.Ports, c.Hostapd.ControlDir = t.TempDir(), []string{"eth*"}, ""
	return &machine{
		Kernel: portstest.NewKernel(links...), t: t, config: c,
		deliveries: make(chan bpf.Delivery, 1024), closed: make(chan struct{}), watchErr: make(chan error, 1),
		cables: map[int]cableEnd{}, ports: map[int]bpf.Port{}, trusted: map[bpf.Neighbour]chain.MAC{},
	}
}

func connect(a *machine, aIfindex int, b *machine, bIfindex int) {
	a.locked(func() { a.cables[aIfindex] = cableEnd{b, bIfindex} })
	b.locked(func() { b.cables[bIfindex] = cableEnd{a, aIfindex} })
}

// cut breaks a cable, and leaves both ends their carrier.
func (m *machine) cut(ifindex int) {
	var far cableEnd
	m.locked(func() {
		far = m.cables[ifindex]
		delete(m.cables, ifindex)
	})
	far.machine.locked(func() { delete(far.machine.cables, far.ifindex) })
}

func (m *machine) locked(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
}

func (m *machine) writeMaps(f func()) error {
	m.locked(f)
	return nil
}

func (m *machine) settings() (node bpf.Node) {
	m.locked(func() { node = m.node })
	return node
}

func (m *machine) SetNode(node bpf.Node) error { return m.writeMaps(func() { m.node = node }) }

func (m *machine) SetPort(p bpf.Port, _ chain.Key) error {
	return m.writeMaps(func() { m.ports[p.Ifindex] = p })
}

func (m *machine) Trust(n bpf.Neighbour, node chain.MAC) error {
	return m.writeMaps(func() { m.trusted[n] = node })
}

func (m *machine) Distrust(n bpf.Neighbour) error {
	return m.writeMaps(func() { delete(m.trusted, n) })
}

func (m *machine) DeletePort(ifindex int) error {
	return m.writeMaps(func() { delete(m.ports, ifindex) })
}

func (m *machine) Ports() (list []bpf.Port, _ error) {
	m.locked(func() { list = slices.Collect(maps.Values(m.ports)) })
	return list, nil
}

func (m *machine) Trusted() (trusted map[bpf.Neighbour]chain.MAC, _ error) {
	m.locked(func() { trusted = maps.Clone(m.trusted) })
	return trusted, nil
}

func (*machine) Detour() (bpf.Uplink, chain.Mark, error) { return bpf.Uplink{}, 0, nil }
func (*machine) Pushed() uint64                          { return 0 }
func (*machine) Counters() ([]bpf.Counter, error)        { return nil, nil }
func (*machine) Fleeting() bool                          { return false }

func (m *machine) Receive() (bpf.Delivery, error) {
	select {
	case d := <-m.deliveries:
		return d, nil
	case <-m.closed:
		return bpf.Delivery{}, os.ErrClosed
	}
}

func (m *machine) Close() error {
	close(m.closed)
	return nil
}

// Watch is the kernel's, but fails with what is sent to watchErr.
func (m *machine) Watch(ctx context.Context, changed func()) error {
	task.Go(ctx, func() { _ = m.Kernel.Watch(ctx, changed) })
	select {
	case <-ctx.Done():
		return nil
	case err := <-m.watchErr:
		return err
	}
}

type fakeSocket struct {
	machine  *machine
	priority uint8
}

func (s *fakeSocket) SetPriority(priority uint8) { s.priority = priority }
func (*fakeSocket) Close() error                 { return nil }

func (s *fakeSocket) Send(ifindex int, f ether.Frame) error {
	m := s.machine
	if s.priority == ether.Background && m.crashAlerts.Swap(false) {
		panic("a bug in the alert relay")
	}
	return m.transmit(ifindex, f)
}

// transmit carries a frame over a cable. The datapath at the far end answers a probe itself, and delivers other link frames.
func (m *machine) transmit(ifindex int, f ether.Frame) error {
	var far cableEnd
	m.locked(func() { far = m.cables[ifindex] })
	if far.machine == nil || f.Kind != chain.Link || !far.machine.Attached(far.ifindex) {
		return nil
	}
	if bytes.Equal(f.Payload, link.Probe{}.Encode()) {
		offer := far.machine.settings().Offer
		f.Destination, f.Source, f.Payload = f.Source, f.Destination, offer[:]
		return far.machine.transmit(far.ifindex, f)
	}
	frame, err := f.Append(nil, chain.Ethertype)
	nowait.Send(far.machine.deliveries, bpf.Delivery{Ifindex: far.ifindex, Frame: frame})
	return err
}

func (m *machine) platform() platform {
	nothing := io.NopCloser(nil)
	return platform{
		openKernel:   func() (ports.Kernel, io.Closer, error) { return m, nothing, nil },
		openDatapath: func(bpf.Options) (Datapath, error) { return m, nil },
		openSocket:   func(uint16) (socket, error) { return &fakeSocket{machine: m}, nil },
		openTAP: func(node chain.MAC, _ uint16) (*TAP, io.Closer, error) {
			return &TAP{exit: bpf.Exit{Ifindex: tapIfindex, Address: node}}, nothing, nil
		},
	}
}

func (m *machine) open(role Role, s settings) *Node {
	n, err := open(m.platform(), role, s, slog.New(slog.DiscardHandler))
	testenv.Check(m.t, err)
	m.t.Cleanup(func() { testenv.Check(m.t, n.Close()) })
	return n
}

// relayConfig returns the configuration of an enrolled relay.
func (m *machine) relayConfig() RelayConfig {
	c := RelayConfig{Config: m.config}
	c.Node = &chain.MAC{2, 0, 0, 0, 1, 1}
	c.credentials = new(siteSecret.Enroll(*c.Node, 1))
	return c
}

func (m *machine) openRelay() *Node {
	c := m.relayConfig()
	return m.open(newRelayRole(), c.settings())
}

func (m *machine) openPONA() *Node {
	role := &ponaRole{keys: Keyring{Secret: siteSecret, Hop: 1}, report: func(chain.MAC, []connection.Port) {}}
	return m.open(role, settings{config: m.config})
}

// run runs a node until the test ends.
func run(t *testing.T, n *Node, further ...task.Task) *Node {
	ended := make(chan error)
	go func() { ended <- n.Run(t.Context(), further...) }()
	t.Cleanup(func() { testenv.Check(t, <-ended) })
	synctest.Wait()
	return n
}

// site is a relay with two cables to a PONA. The relay's ports have the ifindexes 1 and 2, and the PONA's 11 and 12.
type site struct {
	relayMachine, ponaMachine *machine
	relay, pona               *Node
}

// startSite returns once the relay has an uplink and a standby. The further links are the relay's.
func startSite(t *testing.T, further ...netlink.Link) site {
	s := site{
		relayMachine: newMachine(t, append(cabledLinks(), further...)...),
		ponaMachine:  newMachine(t, portstest.NIC("eth0", 11), portstest.NIC("eth1", 12)),
	}
	connect(s.relayMachine, 1, s.ponaMachine, 11)
	connect(s.relayMachine, 2, s.ponaMachine, 12)
	s.pona, s.relay = run(t, s.ponaMachine.openPONA()), run(t, s.relayMachine.openRelay())
	await(t, 5*time.Second, "an uplink and a standby", func() bool {
		route := s.relay.Snapshot().Route
		return route.Trusted && route.Standby.Port != 0
	})
	return s
}

func cabledLinks() []netlink.Link {
	return []netlink.Link{portstest.NIC("eth0", 1), portstest.NIC("eth1", 2)}
}

// expectFailover cuts the relay's uplink, and expects its datapath to get the other one within a second.
func (s site) expectFailover(t *testing.T) {
	t.Helper()
	broken := s.relayMachine.settings().Uplink.Exit.Ifindex
	s.relayMachine.cut(broken)
	await(t, time.Second, "the other uplink", func() bool { return s.relayMachine.settings().Uplink.Exit.Ifindex == 3-broken })
}

// await lets simulated time pass until a condition holds.
func await(t *testing.T, limit time.Duration, what string, holds func() bool) {
	t.Helper()
	deadline := time.Now().Add(limit)
	synctest.Wait()
	for !holds() {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v in vain for %s", limit, what)
		}
		time.Sleep(10 * time.Millisecond)
		synctest.Wait()
	}
}

func hasAlarm(n *Node, part string) bool {
	return slices.ContainsFunc(n.Status().Alarms, func(alarm string) bool { return strings.Contains(alarm, part) })
}
