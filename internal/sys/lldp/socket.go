package lldp

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"
)

const (
	maxFrame = 1518
	// readPause follows each frame, so that the kernel drops a flood and it costs us little.
	readPause = 10 * time.Millisecond
)

// Socket is a packet socket for LLDP's Ethertype only, so it does not slow other traffic. A Linux bridge delivers these
// frames on the port, and an lldpd gets its own copy.
type Socket struct{ conn *socket.Conn }

var protocol = binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, ethertype))

// Listen opens a socket on one interface, or with 0 on all.
func Listen(ifindex int) (*Socket, error) {
	conn, err := socket.Socket(unix.AF_PACKET, unix.SOCK_RAW, 0, "lldp", nil)
	if err != nil {
		return nil, fmt.Errorf("opening a socket for LLDP: %w", err)
	}
	if err := conn.Bind(&unix.SockaddrLinklayer{Ifindex: ifindex, Protocol: protocol}); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &Socket{conn}, nil
}

// Join subscribes an interface to LLDP's multicast address, until the socket is closed.
func (s *Socket) Join(ifindex int) error {
	request := unix.PacketMreq{Ifindex: int32(ifindex), Type: unix.PACKET_MR_MULTICAST, Alen: uint16(len(nearestBridge))}
	copy(request.Address[:], nearestBridge[:])
	return s.conn.SetsockoptPacketMreq(unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &request)
}

// Send sends a frame, unless it is nil. It never blocks, and ignores errors, because an [Asker] repeats its frames.
func (s *Socket) Send(ifindex int, frame []byte) {
	if raw, err := s.conn.SyscallConn(); err == nil && frame != nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.Sendto(int(fd), frame, unix.MSG_DONTWAIT, &unix.SockaddrLinklayer{Ifindex: ifindex, Protocol: protocol})
		})
	}
}

// Serve calls handle for each valid frame until ctx ends. It closes the socket when it returns or panics, so a task
// that is restarted must call [Listen] again.
func (s *Socket) Serve(ctx context.Context, handle func(ifindex int, n Neighbour)) {
	defer s.conn.Close()
	for b := make([]byte, maxFrame); ctx.Err() == nil; time.Sleep(readPause) {
		size, from, err := s.conn.Recvfrom(ctx, b, 0)
		// The kernel classifies a VLAN-tagged frame as another host's, so it is skipped. An error means that the link
		// went down.
		if link, ok := from.(*unix.SockaddrLinklayer); err == nil && ok && link.Pkttype == unix.PACKET_MULTICAST {
			if n, err := Decode(b[:size]); err == nil {
				handle(link.Ifindex, n)
			}
		}
	}
}
