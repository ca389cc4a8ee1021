package poll

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/sys/dscp"
)

// UDP is a non-blocking UDP socket for a [Loop].
type UDP struct {
	File
	family uint16
}

// ListenUDP opens a socket whose packets carry a DSCP mark. At an unspecified address, it serves both IPv4 and IPv6.
func ListenUDP(at netip.AddrPort, mark dscp.Code) (*UDP, error) {
	address, port := at.Addr().Unmap(), int(at.Port())
	everywhere := !address.IsValid() || address.IsUnspecified()
	var u *UDP
	var err error
	switch {
	case everywhere:
		u, err = bind(unix.AF_INET6, &unix.SockaddrInet6{Port: port}, mark)
		if errors.Is(err, unix.EAFNOSUPPORT) {
			u, err = bind(unix.AF_INET, &unix.SockaddrInet4{Port: port}, mark)
		}
	case address.Is4():
		u, err = bind(unix.AF_INET, &unix.SockaddrInet4{Port: port, Addr: address.As4()}, mark)
	default:
		u, err = bind(unix.AF_INET6, &unix.SockaddrInet6{Port: port, Addr: address.As16(), ZoneId: zoneIndex(address.Zone())}, mark)
	}
	if err != nil {
		return nil, fmt.Errorf("listening on UDP %s: %w", at, err)
	}
	return u, nil
}

func zoneIndex(zone string) uint32 {
	if zone == "" {
		return 0
	} else if device, err := net.InterfaceByName(zone); err == nil {
		return uint32(device.Index)
	}
	index, _ := strconv.ParseUint(zone, 10, 32) // bind refuses zero
	return uint32(index)
}

func bind(family uint16, at unix.Sockaddr, mark dscp.Code) (*UDP, error) {
	fd, err := unix.Socket(int(family), unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	mark.Mark(uintptr(fd))
	if family == unix.AF_INET6 {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0) // it fails only after bind
	}
	if err := unix.Bind(fd, at); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return &UDP{File{fd: fd}, family}, nil
}

// sockaddr is struct sockaddr_in or sockaddr_in6. The forms in x/sys cost an allocation for each packet.
type sockaddr [unix.SizeofSockaddrInet6]byte

const portAt, ipv4At, ipv6At = 2, 4, 8

// ReadFrom reads one packet, and fails with [unix.EAGAIN] if none is waiting. The sender's address has no zone, and is
// not IPv4-mapped.
func (u *UDP) ReadFrom(b []byte) (int, netip.AddrPort, error) {
	u.mu.RLock()
	defer u.mu.RUnlock()
	var from sockaddr
	size := uint32(len(from))
	count, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(u.fd), uintptr(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b)), 0,
		uintptr(unsafe.Pointer(&from)), uintptr(unsafe.Pointer(&size)))
	address := netip.AddrFrom4([4]byte(from[ipv4At:]))
	if u.family == unix.AF_INET6 {
		address = netip.AddrFrom16([16]byte(from[ipv6At:])).Unmap()
	}
	n, err := u.result(count, errno)
	return n, netip.AddrPortFrom(address, binary.BigEndian.Uint16(from[portAt:])), err
}

// WriteTo sends one packet. It fails with [unix.EAGAIN] if the kernel's buffer is full.
func (u *UDP) WriteTo(b []byte, to netip.AddrPort) error {
	var raw sockaddr
	binary.NativeEndian.PutUint16(raw[:], u.family)
	binary.BigEndian.PutUint16(raw[portAt:], to.Port())
	switch address := to.Addr().Unmap(); {
	case u.family == unix.AF_INET && address.Is4():
		*(*[4]byte)(raw[ipv4At:]) = address.As4()
	case u.family == unix.AF_INET6 && address.IsValid():
		*(*[16]byte)(raw[ipv6At:]) = address.As16()
	default:
		return unix.EAFNOSUPPORT
	}
	u.mu.RLock()
	defer u.mu.RUnlock()
	count, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(u.fd), uintptr(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b)), 0,
		uintptr(unsafe.Pointer(&raw)), uintptr(len(raw)))
	_, err := u.result(count, errno)
	return err
}
