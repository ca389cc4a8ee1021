package ether

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
)

// Voice is the priority that puts a frame in the first band of the usual qdiscs, and in Wi-Fi's voice category.
const Voice = 6

// Background is the priority of the last band, and of Wi-Fi's background category.
const Background = 1

// LinuxPriority returns the skb priority that Wi-Fi drivers use directly as the 802.11 user priority. Qdiscs read only
// its low four bits.
func LinuxPriority(priority uint8) uint32 { return 256 + uint32(priority) }

// Socket is a packet socket for all interfaces, including those that are created later.
type Socket struct {
	conn      *socket.Conn
	ethertype uint16
	priority  uint8
}

// Listen opens a socket that sends and receives.
func Listen(ethertype uint16) (*Socket, error) { return open(ethertype, networkOrder(ethertype)) }

// Sender opens a socket that only sends, and so costs other traffic nothing.
func Sender(ethertype uint16) (*Socket, error) { return open(ethertype, 0) }

func open(ethertype, receives uint16) (*Socket, error) {
	conn, err := socket.Socket(unix.AF_PACKET, unix.SOCK_RAW, int(receives), "packet", nil)
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("not allowed to send Ethernet frames: run as root, or with CAP_NET_RAW (%w)", err)
	} else if err != nil {
		return nil, fmt.Errorf("opening a packet socket, which needs CONFIG_PACKET: %w", err)
	}
	s := &Socket{conn: conn, ethertype: ethertype}
	s.SetPriority(Voice)
	return s, nil
}

// SetPriority sets the priority of all that is sent from now on. It must not be called during Send.
func (s *Socket) SetPriority(priority uint8) {
	s.priority = priority
	if s.conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_PRIORITY, int(LinuxPriority(priority))) != nil {
		// Older kernels need CAP_NET_ADMIN for a priority above 6. If this fails too, the call goes on without
		// priority.
		_ = s.conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_PRIORITY, int(priority))
	}
}

func networkOrder(n uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n))
}

// Send sends a frame on an interface. It never waits: a full queue is a lost frame.
func (s *Socket) Send(ifindex int, f Frame) error {
	f.Priority = s.priority
	b, err := f.Append(make([]byte, 0, MaxSize), s.ethertype)
	if err != nil {
		return err
	}
	raw, err := s.conn.SyscallConn()
	if err != nil {
		return err
	}
	to := &unix.SockaddrLinklayer{Ifindex: ifindex, Protocol: binary.NativeEndian.Uint16(b[12:])}
	closed := raw.Control(func(fd uintptr) { err = unix.Sendto(int(fd), b, unix.MSG_DONTWAIT, to) })
	return errors.Join(closed, err)
}

// Join subscribes an interface to the multicast address [chain.Group], until the socket or the interface is closed.
func (s *Socket) Join(ifindex int) error {
	group := chain.Group()
	request := unix.PacketMreq{Ifindex: int32(ifindex), Type: unix.PACKET_MR_MULTICAST, Alen: uint16(len(group))}
	copy(request.Address[:], group[:])
	return s.conn.SetsockoptPacketMreq(unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &request)
}

// IgnoreLink installs a socket filter that drops link frames of one message type, so that they do not wake the reader.
func (s *Socket) IgnoreLink(messageType byte) error {
	const kindAt, typeAt = headerSize + 2, headerSize + chain.HeaderSize // the kernel has taken any VLAN tag off
	program, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: kindAt, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(chain.Link), SkipTrue: 3},
		bpf.LoadAbsolute{Off: typeAt, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(messageType), SkipTrue: 1},
		bpf.RetConstant{Val: 0},
		bpf.RetConstant{Val: MaxSize},
	})
	if err != nil {
		return err
	}
	return s.conn.SetBPF(program)
}

// Receive waits for a well-formed frame that is addressed to this host.
func (s *Socket) Receive() (ifindex int, f Frame, err error) {
	b := make([]byte, MaxSize)
	for {
		n, from, err := s.conn.Recvfrom(context.Background(), b, 0)
		if err != nil {
			return 0, Frame{}, err
		}
		link, ok := from.(*unix.SockaddrLinklayer)
		if !ok || link.Pkttype == unix.PACKET_OTHERHOST {
			continue
		}
		if f, err := Decode(b[:n], s.ethertype); err == nil {
			return link.Ifindex, f, nil
		}
	}
}

// Close ends any Receive.
func (s *Socket) Close() error { return s.conn.Close() }
