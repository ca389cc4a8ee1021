// Package portstest has a kernel that exists only in memory, for tests that need no root.
package portstest

import (
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// Kernel implements ports.Kernel and ports.Hooks. It has no qdiscs, radios or bridge VLANs. It is safe for concurrent use.
type Kernel struct {
	// Offloads are the features of every interface. Set them before the kernel is used.
	Offloads map[string]bool

	rtnl    chan struct{} // stands for the RTNL lock, which is held while the channel is full
	changed nowait.Signal

	mu       sync.Mutex
	links    []netlink.Link
	attached map[int]bool
	accepted map[chain.MAC]bool
	confined map[bpf.Scope]bpf.Confinement
}

// NewKernel returns a kernel that has these interfaces.
func NewKernel(links ...netlink.Link) *Kernel {
	return &Kernel{
		rtnl: make(chan struct{}, 1), changed: nowait.NewSignal(), links: links, attached: map[int]bool{}, accepted: map[chain.MAC]bool{},
	}
}

// Attrs describes an Ethernet interface that is up. Its MAC address ends in its ifindex.
func Attrs(name string, ifindex int) netlink.LinkAttrs {
	return netlink.LinkAttrs{
		Name: name, Index: ifindex, HardwareAddr: net.HardwareAddr{2, 0, 0, 0, 0, byte(ifindex)}, EncapType: "ether",
		MTU: 1500, Flags: net.FlagUp, RawFlags: unix.IFF_UP | unix.IFF_LOWER_UP, NetNsID: -1,
	}
}

// NIC returns an Ethernet interface that is up.
func NIC(name string, ifindex int) *netlink.Device {
	return &netlink.Device{LinkAttrs: Attrs(name, ifindex)}
}

// SetLinks replaces the interfaces, and sends a notification.
func (k *Kernel) SetLinks(links ...netlink.Link) {
	k.locked(func() { k.links = links })
	k.changed.Raise()
}

// Stall makes every request that needs the RTNL lock wait, until resume is called.
func (k *Kernel) Stall() (resume func()) {
	k.rtnl <- struct{}{}
	return sync.OnceFunc(func() { <-k.rtnl })
}

// Accepts reports whether an address is in an interface's address filter.
func (k *Kernel) Accepts(address chain.MAC) (accepts bool) {
	k.locked(func() { accepts = k.accepted[address] })
	return accepts
}

// Confined returns what is emergency-only.
func (k *Kernel) Confined() (confined map[bpf.Scope]bpf.Confinement) {
	k.locked(func() { confined = maps.Clone(k.confined) })
	return confined
}

func (k *Kernel) locked(f func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	f()
}

func (k *Kernel) underRTNL(f func()) {
	k.Stall()()
	k.locked(f)
}

// Links returns the interfaces.
func (k *Kernel) Links() (links []netlink.Link, _ error) {
	k.underRTNL(func() { links = slices.Clone(k.links) })
	return links, nil
}

// Qdiscs returns none.
func (*Kernel) Qdiscs() ([]netlink.Qdisc, error) { return nil, nil }

// Filters returns none.
func (*Kernel) Filters(netlink.Link, uint32) ([]netlink.Filter, error) { return nil, nil }

// TaggedVLANs returns none.
func (*Kernel) TaggedVLANs() map[int][]uint16 { return map[int][]uint16{} }

// Radios returns none.
func (*Kernel) Radios() map[int]chain.Medium { return nil }

// Features returns the Offloads.
func (k *Kernel) Features(string) (map[string]bool, error) { return k.Offloads, nil }

// XDPTargets fails, as it does before Linux 6.3.
func (*Kernel) XDPTargets([]int) ([]int, error) { return nil, errors.ErrUnsupported }

// Carrier reports whether the interface exists and has a carrier.
func (k *Kernel) Carrier(name string) (carrier bool, _ error) {
	k.underRTNL(func() {
		carrier = slices.ContainsFunc(k.links, func(link netlink.Link) bool {
			return link.Attrs().Name == name && link.Attrs().RawFlags&unix.IFF_LOWER_UP != 0
		})
	})
	return carrier, nil
}

// Watch reports each call of SetLinks.
func (k *Kernel) Watch(ctx context.Context, changed func()) error {
	task.Ready(ctx)
	for k.changed.Await(ctx) {
		changed()
	}
	return nil
}

// SetAlias changes an interface in place.
func (k *Kernel) SetAlias(ifindex int, alias string) error {
	k.underRTNL(func() {
		for _, link := range k.links {
			if link.Attrs().Index == ifindex {
				link.Attrs().Alias = alias
			}
		}
	})
	return nil
}

// SetAddressFilter records the port's address for Accepts.
func (k *Kernel) SetAddressFilter(p bpf.Port, accept bool) error {
	k.underRTNL(func() { k.accepted[p.Address] = accept })
	return nil
}

// RemoveTAP deletes an interface.
func (k *Kernel) RemoveTAP(ifindex int) error {
	k.underRTNL(func() {
		k.links = slices.DeleteFunc(slices.Clone(k.links), func(link netlink.Link) bool { return link.Attrs().Index == ifindex })
	})
	return nil
}

// Attach records the interface for Attached.
func (k *Kernel) Attach(ifindex int, _ bool) error {
	k.underRTNL(func() { k.attached[ifindex] = true })
	return nil
}

// Attached reports whether Attach has been called for an interface since DetachPort was. It does not wait for Stall.
func (k *Kernel) Attached(ifindex int) (attached bool) {
	k.locked(func() { attached = k.attached[ifindex] })
	return attached
}

// Confine records the scopes for Confined.
func (k *Kernel) Confine(scopes map[bpf.Scope]bpf.Confinement) error {
	k.underRTNL(func() { k.confined = scopes })
	return nil
}

// DetachPort undoes Attach.
func (k *Kernel) DetachPort(ifindex int) error {
	k.underRTNL(func() { delete(k.attached, ifindex) })
	return nil
}
