package ports

import (
	"context"
	"errors"
	"unsafe"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/sys/genl"
)

// These come from the kernel's uapi/linux/netdev.h, which x/sys does not have.
const (
	netdevGet         = 1
	netdevIfindex     = 1
	netdevXDPFeatures = 3
	netdevXDPTransmit = 4
)

const (
	// dumpRetries bounds the repetitions of a netlink dump that a concurrent change has interrupted.
	dumpRetries = 10
	// maxBridgeVLANs bounds the number of hellos on a trunk. Further VLANs can be listed in the configuration.
	maxBridgeVLANs = 16
)

// Linux is the [Kernel] of the process's network namespace.
type Linux struct{ ethtool *ethtool.Ethtool }

// OpenLinux opens the socket for ethtool requests. It needs no privilege.
func OpenLinux() (*Linux, error) {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return nil, err
	}
	return &Linux{tool}, nil
}

// Close closes the socket.
func (k *Linux) Close() error {
	k.ethtool.Close()
	return nil
}

// Links implements [Kernel].
func (*Linux) Links() ([]netlink.Link, error) {
	links, err := netlink.LinkList()
	for tries := 0; errors.Is(err, netlink.ErrDumpInterrupted) && tries < dumpRetries; tries++ {
		links, err = netlink.LinkList()
	}
	return links, err
}

// Qdiscs implements [Kernel].
func (*Linux) Qdiscs() ([]netlink.Qdisc, error) { return netlink.QdiscList(nil) }

// Filters implements [Kernel].
func (*Linux) Filters(link netlink.Link, qdisc uint32) ([]netlink.Filter, error) {
	return netlink.FilterList(link, qdisc)
}

// TaggedVLANs implements [Kernel].
func (*Linux) TaggedVLANs() map[int][]uint16 {
	tagged := map[int][]uint16{}
	ports, _ := netlink.BridgeVlanList() // A kernel without VLAN filtering has none.
	for index, vlans := range ports {
		for _, vlan := range vlans {
			if !vlan.EngressUntag() && len(tagged[int(index)]) < maxBridgeVLANs {
				tagged[int(index)] = append(tagged[int(index)], vlan.Vid)
			}
		}
	}
	return tagged
}

// Radios implements [Kernel].
func (*Linux) Radios() map[int]chain.Medium {
	radios := map[int]chain.Medium{}
	family, err := genl.Find("nl80211")
	if err != nil {
		return radios // A kernel without the family has no radios.
	}
	messages, _ := family.Request(unix.NL80211_CMD_GET_INTERFACE, unix.NLM_F_DUMP).Execute(unix.NETLINK_GENERIC, 0)
	for _, message := range messages {
		radio := genl.Body(message)
		medium := chain.MediumWiFi
		if radio.Number(unix.NL80211_ATTR_IFTYPE) == unix.NL80211_IFTYPE_MESH_POINT {
			medium = chain.MediumMesh
		}
		radios[radio.Number(unix.NL80211_ATTR_IFINDEX)] = medium
	}
	return radios
}

// Features implements [Kernel].
func (k *Linux) Features(name string) (map[string]bool, error) { return k.ethtool.Features(name) }

// XDPTargets implements [Kernel].
func (*Linux) XDPTargets(ifindexes []int) ([]int, error) {
	family, err := genl.Find("netdev")
	if err != nil {
		return nil, err
	}
	// Each interface gets its own request. This family's dumps lack NLM_F_MULTI, so the library stops after the first reply.
	var targets []int
	for _, ifindex := range ifindexes {
		messages, err := family.Request(netdevGet, 0, genl.Integer(netdevIfindex, ifindex)).Execute(unix.NETLINK_GENERIC, 0)
		if err == nil && len(messages) > 0 && genl.Body(messages[0]).Number(netdevXDPFeatures)&netdevXDPTransmit != 0 {
			targets = append(targets, ifindex)
		}
	}
	return targets, nil
}

// Carrier implements [Kernel].
func (k *Linux) Carrier(name string) (bool, error) {
	state, err := k.ethtool.LinkState(name)
	return state != 0, err
}

// Watch implements [Kernel].
func (*Linux) Watch(ctx context.Context, changed func()) error {
	notifications, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_TC)
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, notifications.Close)
	task.Ready(ctx)
	for {
		_, _, _ = notifications.Receive() // An overrun, like a notification, means only that something has changed.
		select {
		case <-ctx.Done():
			return nil
		default:
			changed()
		}
	}
}

// SetAlias implements [Kernel].
func (*Linux) SetAlias(ifindex int, alias string) error {
	return netlink.LinkSetAlias(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}, alias)
}

// RemoveTAP implements [Kernel].
func (*Linux) RemoveTAP(ifindex int) error {
	link, err := netlink.LinkByIndex(ifindex)
	if err == nil && isTAP(link) {
		return netlink.LinkDel(link)
	}
	return nil
}

// SetAddressFilter implements [Kernel].
func (*Linux) SetAddressFilter(p bpf.Port, accept bool) error {
	link, err := netlink.LinkByIndex(p.Ifindex)
	if _, gone := errors.AsType[netlink.LinkNotFoundError](err); gone {
		return nil
	}
	if err != nil {
		return err
	}
	err = setGroupFilter(link.Attrs().Name, accept)
	// A VXLAN device filters nothing, and would take the unicast request for a forwarding entry.
	if p.Address != p.Hardware && link.Type() != "vxlan" {
		err = errors.Join(err, setUnicastFilter(p, accept))
	}
	return err
}

func setUnicastFilter(p bpf.Port, accept bool) error {
	change := netlink.NeighDel
	if accept {
		change = netlink.NeighSet
	}
	err := change(&netlink.Neigh{
		LinkIndex: p.Ifindex, Family: unix.AF_BRIDGE, Flags: netlink.NTF_SELF, State: netlink.NUD_PERMANENT, HardwareAddr: p.Address[:],
	})
	if errors.Is(err, unix.ENOENT) {
		return nil
	}
	return err
}

func setGroupFilter(name string, accept bool) error {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var request struct { // struct ifreq
		name    [unix.IFNAMSIZ]byte
		family  uint16
		address chain.MAC
		_       [16]byte
	}
	copy(request.name[:], name)
	request.address = chain.Group()
	operation := uintptr(unix.SIOCDELMULTI)
	if accept {
		operation = unix.SIOCADDMULTI
	}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), operation, uintptr(unsafe.Pointer(&request)))
	if errno == 0 || errno == unix.EINVAL || errno == unix.ENOENT { // EINVAL means that the driver has no filter.
		return nil
	}
	return errno
}
