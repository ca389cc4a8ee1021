package datapath

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/netns"
)

// waitTimeout bounds every wait.
const waitTimeout = 30 * time.Second

var (
	senderMAC = chain.MAC{2, 5: 1}
	inMAC     = chain.MAC{2, 5: 2}
	outMAC    = chain.MAC{2, 5: 3}
	sinkMAC   = chain.MAC{2, 5: 4}
)

// resources holds the namespaces, sockets and programs of one comparison, and closes them in reverse order.
type resources struct{ closers []func() }

func (l *resources) onClose(f func()) { l.closers = append(l.closers, f) }

// closeLater has c closed with the other resources. It ignores the error, because nothing here outlives the process.
func (l *resources) closeLater(c io.Closer) { l.onClose(func() { _ = c.Close() }) }

func (l *resources) close() {
	for _, f := range slices.Backward(l.closers) {
		f()
	}
}

// end is one end of a veth pair.
type end struct {
	netns.End
	ifindex int
}

// line is three network namespaces in a row: the sender, the forwarder and the sink. The forwarder has the ports in and
// out.
type line struct {
	*resources
	forwarder             *netns.Namespace
	sender, in, out, sink end
	queues                int
}

func (l *resources) newLine(queues int) (*line, error) {
	var spaces [3]*netns.Namespace
	for i := range spaces {
		space, err := netns.NewNamespace()
		if err != nil {
			return nil, err
		}
		l.onClose(space.Close)
		spaces[i] = space
	}
	n := &line{resources: l, forwarder: spaces[1], queues: queues}
	n.sender.End = netns.End{Namespace: spaces[0], Name: "sender", Address: senderMAC}
	n.in.End = netns.End{Namespace: n.forwarder, Name: "in", Address: inMAC}
	n.out.End = netns.End{Namespace: n.forwarder, Name: "out", Address: outMAC}
	n.sink.End = netns.End{Namespace: spaces[2], Name: "sink", Address: sinkMAC}
	err := errors.Join(netns.Cable(n.sender.End, n.in.End), netns.Cable(n.out.End, n.sink.End))
	for _, e := range []*end{&n.sender, &n.in, &n.out, &n.sink} {
		err = errors.Join(err, e.Namespace.OnLink(e.Name, func(found netlink.Link) error {
			e.ifindex = found.Attrs().Index
			return nil
		}), e.withEthtool(func(tool *ethtool.Ethtool) error {
			_, err := tool.SetChannels(e.Name, ethtool.Channels{RxCount: uint32(queues), TxCount: uint32(queues)})
			return err
		}))
	}
	return n, err
}

func (e end) setFeatures(features map[string]bool) error {
	return e.withEthtool(func(tool *ethtool.Ethtool) error { return tool.Change(e.Name, features) })
}

func (e end) withEthtool(f func(*ethtool.Ethtool) error) error {
	return e.Namespace.Do(func() error {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		return f(tool)
	})
}

func (l *resources) attachXDP(e end, program *ebpf.Program) error {
	return e.Namespace.Do(func() error {
		attached, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: e.ifindex, Flags: link.XDPDriverMode})
		if err == nil {
			l.closeLater(attached)
		}
		return err
	})
}

// bridge joins the ports with a Linux bridge at its fastest: no netfilter calls and no flooding.
func (n *line) bridge() error {
	if err := n.forwarder.Bridge("bridge", n.in.Name, n.out.Name); err != nil {
		return err
	}
	return n.forwarder.Do(func() error {
		for _, tables := range []string{"iptables", "ip6tables", "arptables"} {
			// These are per namespace, and absent without br_netfilter.
			err := os.WriteFile("/proc/sys/net/bridge/bridge-nf-call-"+tables, []byte("0"), 0)
			if err != nil && !errors.Is(err, os.ErrNotExist) {
				return err
			}
		}
		return netlink.NeighSet(&netlink.Neigh{
			LinkIndex: n.out.ifindex, Family: unix.AF_BRIDGE, Flags: netlink.NTF_MASTER,
			State: netlink.NUD_NOARP, HardwareAddr: sinkMAC[:],
		})
	})
}

// socket opens a socket in the calling thread's namespace. The socket is kept from Go's poller, whose wake-ups would
// run on threads that are not timed.
func (l *resources) socket(family, kind int) (int, error) {
	fd, err := unix.Socket(family, kind|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, fmt.Errorf("opening a socket: %w", err)
	}
	l.onClose(func() { _ = unix.Close(fd) })
	limit := unix.NsecToTimeval(waitTimeout.Nanoseconds())
	return fd, errors.Join(unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &limit),
		unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &limit))
}
