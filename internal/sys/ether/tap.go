package ether

import (
	"errors"
	"fmt"
	"os"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// GatewayTAP is the interface through which a gateway passes its phones' frames to the node on the same machine.
const GatewayTAP = "emsvc-gateway"

// tapQueue is the queue length in frames. It holds a burst of set-ups, or the audio of many calls, while the reader is
// busy.
const tapQueue = 4096

// TAP is an open TAP device. Each read or write is one frame.
type TAP struct {
	*os.File
	Ifindex int
}

// OpenTAP opens or makes a device, which is up and has no IP address.
func OpenTAP(name string) (TAP, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return TAP{}, fmt.Errorf("opening /dev/net/tun, which needs CONFIG_TUN (modprobe tun): %w", err)
	}
	ifindex, err := configureTAP(fd, name)
	if err != nil {
		return TAP{}, errors.Join(fmt.Errorf("making the TAP device %s: %w", name, err), unix.Close(fd))
	}
	return TAP{os.NewFile(uintptr(fd), name), ifindex}, nil
}

func configureTAP(fd int, name string) (ifindex int, err error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return 0, err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return 0, err
	}
	link, err := netlink.LinkByName(name)
	if err != nil {
		return 0, err
	}
	const noAddress = 1
	_ = netlink.LinkSetIP6AddrGenMode(link, noAddress) // fails only without IPv6
	return link.Attrs().Index, errors.Join(netlink.LinkSetTxQLen(link, tapQueue), netlink.LinkSetUp(link))
}

// Persist makes the device, and the datapath attached to it, outlive the file.
func (t TAP) Persist() error {
	raw, err := t.SyscallConn()
	if err != nil {
		return err
	}
	unusable := raw.Control(func(fd uintptr) { err = unix.IoctlSetInt(int(fd), unix.TUNSETPERSIST, 1) })
	return errors.Join(unusable, err)
}
