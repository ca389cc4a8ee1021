package netns

import (
	"context"
	"encoding/binary"
	"slices"
	"time"

	"github.com/mdlayher/socket"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Wire sends and captures raw frames on one interface.
type Wire struct{ conn *socket.Conn }

// Wire opens an interface for raw frames of any Ethertype.
func (n *Namespace) Wire(name string) (*Wire, error) {
	w := new(Wire)
	return w, n.OnLink(name, func(link netlink.Link) (err error) {
		w.conn, err = socket.Socket(unix.AF_PACKET, unix.SOCK_RAW, 0, "wire", nil)
		if err != nil {
			return err
		}
		if err := w.conn.SetsockoptInt(unix.SOL_PACKET, unix.PACKET_AUXDATA, 1); err != nil {
			return err
		}
		if err := w.conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1); err != nil {
			return err
		}
		if err := w.conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20); err != nil {
			return err
		}
		all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
		return w.conn.Bind(&unix.SockaddrLinklayer{Ifindex: link.Attrs().Index, Protocol: all})
	})
}

// Send sends a frame as it is.
func (w *Wire) Send(frame []byte) error {
	_, err := w.conn.Write(frame)
	return err
}

// Captured is a frame as it was on the wire, VLAN tag included.
type Captured struct {
	Frame    []byte
	Outgoing bool
	Time     time.Time // the kernel's timestamp, which a slow reader does not affect
}

// Capture waits for the next frame in either direction, other than those sent through w.
func (w *Wire) Capture(ctx context.Context) (Captured, error) {
	frame, control := make([]byte, 2048), make([]byte, 128)
	n, controlLen, _, from, err := w.conn.Recvmsg(ctx, frame, control, 0)
	if err != nil {
		return Captured{}, err
	}
	link, _ := from.(*unix.SockaddrLinklayer)
	c := Captured{Frame: frame[:n], Outgoing: link != nil && link.Pkttype == unix.PACKET_OUTGOING}
	messages, err := unix.ParseSocketControlMessage(control[:controlLen])
	for _, m := range messages {
		if m.Header.Level == unix.SOL_SOCKET {
			c.Time = time.Unix(int64(binary.NativeEndian.Uint64(m.Data)), int64(binary.NativeEndian.Uint64(m.Data[8:])))
			continue
		}
		// The kernel strips the VLAN tag, and reports it as auxiliary data.
		var side unix.TpacketAuxdata
		if _, err := binary.Decode(m.Data, binary.NativeEndian, &side); err != nil {
			return Captured{}, err
		}
		if side.Status&unix.TP_STATUS_VLAN_VALID != 0 {
			c.Frame = slices.Insert(c.Frame, 12, binary.BigEndian.AppendUint32(nil, uint32(side.Vlan_tpid)<<16|uint32(side.Vlan_tci))...)
		}
	}
	return c, err
}

// Close ends any Capture.
func (w *Wire) Close() error { return w.conn.Close() }
