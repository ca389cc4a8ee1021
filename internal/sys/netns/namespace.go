// Package netns builds networks out of network namespaces, for the lab, the doctor and tests. Nothing that it creates
// has a name in the machine's file system or network, so all of it disappears when the process ends, even by a crash.
package netns

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
)

// Namespace is a network namespace. One locked OS thread stays in it, and runs the functions passed to [Namespace.Do],
// one at a time.
type Namespace struct {
	jobs   chan func()
	thread int
}

// NewNamespace makes a namespace whose loopback is up.
func NewNamespace() (*Namespace, error) {
	n := &Namespace{jobs: make(chan func())}
	entered := make(chan error)
	go n.serve(entered)
	if err := <-entered; errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("not allowed to make network namespaces: run as root, for example with sudo (%w)", err)
	} else if err != nil {
		return nil, fmt.Errorf("making a network namespace, which needs CONFIG_NET_NS: %w", err)
	}
	err := n.Do(func() error {
		// Without IPv6 an interface has no address at all, and sends nothing of its own.
		err := os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("1"), 0)
		if errors.Is(err, os.ErrNotExist) {
			return nil
		}
		return err
	})
	err = errors.Join(err, n.SetUp("lo", true))
	if err != nil {
		n.Close()
		return nil, err
	}
	return n, nil
}

func (n *Namespace) serve(entered chan<- error) {
	runtime.LockOSThread() // never unlocked, so the thread ends with this goroutine
	if unix.Gettid() == unix.Getpid() {
		// The main thread must stay in the process's namespace. Keep it occupied until another thread has been locked.
		defer runtime.UnlockOSThread()
		other := make(chan error)
		go n.serve(other)
		entered <- <-other
		return
	}
	n.thread = unix.Gettid()
	err := unix.Unshare(unix.CLONE_NEWNET)
	entered <- err
	if err == nil {
		for job := range n.jobs {
			job()
		}
	}
}

// Close kills the programs that were started in the namespace, which destroys the namespace.
func (n *Namespace) Close() { close(n.jobs) }

// Path names the namespace for setns and nsenter.
func (n *Namespace) Path() string {
	return fmt.Sprintf("/proc/%d/task/%d/ns/net", os.Getpid(), n.thread)
}

// Do runs f in the namespace. Sockets that f opens stay there, but goroutines that it starts do not.
func (n *Namespace) Do(f func() error) error {
	done := make(chan error)
	n.jobs <- func() { done <- f() }
	return <-done
}

// Start starts a program in the namespace. The program does not receive the shell's Ctrl-C. It is killed when the
// namespace is closed or this process dies.
func (n *Namespace) Start(cmd *exec.Cmd) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	return n.Do(cmd.Start)
}

// OnLink runs f in the namespace with the named interface.
func (n *Namespace) OnLink(name string, f func(netlink.Link) error) error {
	return n.Do(func() error {
		link, err := netlink.LinkByName(name)
		if err == nil {
			err = f(link)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return nil
	})
}

// SetUp brings an interface up or down.
func (n *Namespace) SetUp(name string, up bool) error {
	if up {
		return n.OnLink(name, netlink.LinkSetUp)
	}
	return n.OnLink(name, netlink.LinkSetDown)
}

// AddAddress gives an interface an IP address.
func (n *Namespace) AddAddress(name string, prefix netip.Prefix) error {
	address := &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}
	return n.OnLink(name, func(link netlink.Link) error { return netlink.AddrAdd(link, &netlink.Addr{IPNet: address}) })
}

// Bridge makes a bridge of the named ports.
func (n *Namespace) Bridge(name string, ports ...string) error {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false)}
	bridge.Name = name
	err := n.Do(func() error { return netlink.LinkAdd(bridge) })
	for _, port := range ports {
		err = errors.Join(err, n.Join(name, port))
	}
	return errors.Join(err, n.SetUp(name, true))
}

// Join adds a port to a bridge.
func (n *Namespace) Join(bridge, port string) error {
	return n.OnLink(port, func(link netlink.Link) error {
		master, err := netlink.LinkByName(bridge)
		if err != nil {
			return err
		}
		return netlink.LinkSetMaster(link, master)
	})
}

// End is one end of a cable.
type End struct {
	Namespace *Namespace
	Name      string
	Address   chain.MAC // random if zero
}

func (e End) hardware() net.HardwareAddr {
	if e.Address == (chain.MAC{}) {
		return nil
	}
	return e.Address[:]
}

// Cable joins two namespaces with a veth pair and brings both ends up.
func Cable(a, b End) error {
	peer, err := os.Open(b.Namespace.Path())
	if err != nil {
		return err
	}
	defer peer.Close()
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.HardwareAddr = a.Name, a.hardware()
	veth.PeerName, veth.PeerHardwareAddr, veth.PeerNamespace = b.Name, b.hardware(), netlink.NsFd(peer.Fd())
	if err := a.Namespace.Do(func() error { return netlink.LinkAdd(veth) }); err != nil {
		return fmt.Errorf("making the veth pair %s and %s, which needs CONFIG_VETH: %w", a.Name, b.Name, err)
	}
	return errors.Join(a.Namespace.SetUp(a.Name, true), b.Namespace.SetUp(b.Name, true))
}
