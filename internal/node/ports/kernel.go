package ports

import (
	"context"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
)

// Kernel is the netlink and ethtool interface of the kernel. [Linux] is the real one.
// Any method may block for a long time. Carrier and Watch are called concurrently with the others.
type Kernel interface {
	Links() ([]netlink.Link, error)
	// Qdiscs returns those of all interfaces.
	Qdiscs() ([]netlink.Qdisc, error)
	// Filters returns the tc filters of one qdisc.
	Filters(link netlink.Link, qdisc uint32) ([]netlink.Filter, error)
	// TaggedVLANs returns, by ifindex, the VLANs that leave each bridge port tagged.
	TaggedVLANs() map[int][]uint16
	// Radios returns, by ifindex, the medium of each wireless interface.
	Radios() map[int]chain.Medium
	// Features returns an interface's offloads, under the names that `ethtool -k` shows.
	Features(name string) (map[string]bool, error)
	// XDPTargets returns those of the interfaces that can transmit a frame that XDP redirects to them.
	// It returns an error if the kernel does not report that.
	XDPTargets(ifindexes []int) ([]int, error)
	Carrier(name string) (bool, error)
	// Watch calls changed whenever a link or a qdisc may have changed, until ctx ends.
	// It calls task.Ready once it has subscribed.
	Watch(ctx context.Context, changed func()) error

	SetAlias(ifindex int, alias string) error
	// SetAddressFilter makes a NIC accept, or no longer accept, frames to the emsvc multicast group and to the port's
	// derived address. The entries outlive the process.
	SetAddressFilter(p bpf.Port, accept bool) error
	// RemoveTAP deletes an interface if it is a PONA's or a gateway's TAP device.
	RemoveTAP(ifindex int) error
}

// Hooks are the methods of [bpf.Datapath] that attach programs to interfaces, or detach them, and so may block.
//
// They use none of the BPF maps that the event loop writes, so they may run concurrently with it.
type Hooks interface {
	Attach(ifindex int, xdp bool) error
	Attached(ifindex int) bool
	Confine(map[bpf.Scope]bpf.Confinement) error
	DetachPort(ifindex int) error
}
