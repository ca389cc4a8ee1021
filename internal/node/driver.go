package node

import (
	"errors"
	"slices"
	"unsafe"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/genl"
)

// From the kernel's uapi/linux/netdev.h, which x/sys does not have.
const (
	netdevGet         = 1
	netdevIfindex     = 1
	netdevXDPFeatures = 3
	netdevXDPTransmit = 4
)

func findRadios() map[int]chain.Medium {
	radios := map[int]chain.Medium{}
	family, err := genl.Find("nl80211")
	if err != nil {
		return radios // a kernel without the family has none
	}
	messages, _ := family.Request(unix.NL80211_CMD_GET_INTERFACE, unix.NLM_F_DUMP).Execute(unix.NETLINK_GENERIC, 0)
	for _, message := range messages {
		radio := genl.Body(message)
		index := radio.Number(unix.NL80211_ATTR_IFINDEX)
		if radios[index] = chain.MediumWiFi; radio.Number(unix.NL80211_ATTR_IFTYPE) == unix.NL80211_IFTYPE_MESH_POINT {
			radios[index] = chain.MediumMesh
		}
	}
	return radios
}

// takesXDP returns a test for whether an XDP redirect to a port arrives.
func takesXDP() func(*port) bool {
	family, err := genl.Find("netdev")
	if err != nil {
		// Before Linux 6.3 drivers do not say. A NIC that runs XDP can send it, but a veth depends on its peer.
		return func(p *port) bool { return p.xdp && p.kind != "veth" }
	}
	// One port at a time: this family's dumps lack NLM_F_MULTI, so the library stops after the first.
	return func(p *port) bool {
		messages, err := family.Request(netdevGet, 0, genl.Integer(netdevIfindex, p.index)).Execute(unix.NETLINK_GENERIC, 0)
		return err == nil && len(messages) > 0 && genl.Body(messages[0]).Number(netdevXDPFeatures)&netdevXDPTransmit != 0
	}
}

// stripsTags reports whether XDP on a port might be shown a tagged frame without its tag.
func stripsTags(tool *ethtool.Ethtool, i netInterface) bool {
	if i.kind == "veth" {
		return true // that is up to its peer, which we cannot see
	}
	features, err := tool.Features(i.name)
	return err != nil || features["rx-vlan-hw-parse"]
}

// filteredVLANs returns those among the wanted that a NIC drops, because no interface has asked for them.
func filteredVLANs(tool *ethtool.Ethtool, i netInterface, wanted []uint16) []uint16 {
	wanted = slices.DeleteFunc(slices.Clone(wanted), func(vlan uint16) bool { return vlan == 0 || slices.Contains(i.vlans, vlan) })
	if len(wanted) == 0 || i.promiscuous {
		return nil
	}
	if features, err := tool.Features(i.name); err != nil || !features["rx-vlan-filter"] {
		return nil
	}
	return wanted
}

// setFilters makes a NIC's address filter pass, or no longer pass, the group
// and the port's derived address. The entries outlive the process.
func setFilters(p bpf.Port, add bool) error {
	link, err := netlink.LinkByIndex(p.Ifindex)
	if _, gone := errors.AsType[netlink.LinkNotFoundError](err); gone {
		return nil
	} else if err != nil {
		return err
	}
	err = setGroupFilter(link.Attrs().Name, add)
	// On a VXLAN this request would mean something else, and it filters nothing.
	if p.Address != p.Hardware && link.Type() != "vxlan" {
		entry := &netlink.Neigh{
			LinkIndex: p.Ifindex, Family: unix.AF_BRIDGE, Flags: netlink.NTF_SELF, State: netlink.NUD_PERMANENT, HardwareAddr: p.Address[:],
		}
		change := netlink.NeighDel
		if add {
			change = netlink.NeighSet
		}
		err = errors.Join(err, ignore(change(entry), unix.ENOENT))
	}
	return err
}

func setGroupFilter(name string, add bool) error {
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
	if add {
		operation = unix.SIOCADDMULTI
	}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), operation, uintptr(unsafe.Pointer(&request)))
	if errno == 0 || errno == unix.EINVAL || errno == unix.ENOENT { // EINVAL: the driver has no filter
		return nil
	}
	return errno
}

func ignore(err, harmless error) error {
	if errors.Is(err, harmless) {
		return nil
	}
	return err
}
