package datapath

import (
	"encoding/binary"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// message is struct mmsghdr, which x/sys does not have.
type message struct {
	header unix.Msghdr
	_      uint32
}

// sender repeats one frame from a packet socket.
type sender struct {
	fd    int
	batch [64]message
}

func (n *line) newSender(from end, f ether.Frame) (*sender, error) {
	frame, err := f.Append(nil, chain.Ethertype)
	if err != nil {
		return nil, err
	}
	s := new(sender)
	data := &unix.Iovec{Base: &frame[0]}
	data.SetLen(len(frame))
	// Naming the protocol here, and not in a bind, keeps the socket from receiving.
	to := &unix.RawSockaddrLinklayer{
		Family: unix.AF_PACKET, Ifindex: int32(from.ifindex), Protocol: binary.NativeEndian.Uint16(frame[12:]),
	}
	for i := range s.batch {
		s.batch[i].header = unix.Msghdr{Name: (*byte)(unsafe.Pointer(to)), Namelen: unix.SizeofSockaddrLinklayer, Iov: data, Iovlen: 1}
	}
	return s, from.Namespace.Do(func() (err error) {
		s.fd, err = n.socket(unix.AF_PACKET, unix.SOCK_RAW)
		if err != nil || n.queues == 1 {
			return err
		}
		return unix.SetsockoptInt(s.fd, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1) // The kernel then picks the queue by the core.
	})
}

func (s *sender) send(frames int) error {
	for frames > 0 {
		sent, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(s.fd),
			uintptr(unsafe.Pointer(&s.batch)), uintptr(min(frames, len(s.batch))), 0, 0, 0)
		if errno != 0 {
			return fmt.Errorf("sending frames: %w", errno)
		}
		frames -= int(sent)
	}
	return nil
}
