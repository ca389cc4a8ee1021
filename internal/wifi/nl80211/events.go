package nl80211

import (
	"encoding/binary"
	"os"
	"syscall"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/genl"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// backlog is the number of events that are buffered for a slow reader. Further events are dropped.
const backlog = 64

// Kind is the type of an event.
type Kind uint8

// The kinds.
const (
	Received Kind = unix.NL80211_CMD_FRAME
	Joined   Kind = unix.NL80211_CMD_NEW_STATION
	Left     Kind = unix.NL80211_CMD_DEL_STATION
)

// Event is a received frame, or a station's association or disassociation.
type Event struct {
	Kind    Kind
	Ifindex int
	Station chain.MAC // that joined or left
	Frame   []byte
}

// ack is the kernel's reply to a request on the event socket.
type ack struct {
	sequence uint32
	errno    syscall.Errno
}

// Events returns the channel of the frames that [Conn.Listen] subscribed to, and of every station's arrival and
// departure.
func (c *Conn) Events() <-chan Event { return c.events }

// Listen subscribes to an interface's action frames whose body starts with prefix, until the interface changes its
// type. It fails with EALREADY if any socket, including this one, has already subscribed.
func (c *Conn) Listen(ifindex int, prefix ...byte) error {
	const action = 0x00D0
	request := c.family.Request(unix.NL80211_CMD_REGISTER_FRAME, unix.NLM_F_ACK, ifindexAttr(ifindex),
		nl.NewRtAttr(unix.NL80211_ATTR_FRAME_TYPE, nl.Uint16Attr(action)), nl.NewRtAttr(unix.NL80211_ATTR_FRAME_MATCH, prefix))
	if err := c.eventSocket.Send(request); err != nil {
		return err
	}
	for timeout := time.After(replyTimeout); ; {
		select {
		case <-timeout:
			return os.ErrDeadlineExceeded
		case v := <-c.acks:
			if v.sequence == request.Seq && v.errno != 0 {
				return v.errno
			} else if v.sequence == request.Seq {
				return nil
			}
		}
	}
}

func (c *Conn) receive() {
	for {
		messages, from, err := c.eventSocket.Receive()
		select {
		case <-c.closed:
			return
		default:
		}
		// A buffer overrun is treated like frames lost over the air.
		if err != nil || from.Pid != nl.PidKernel {
			continue
		}
		for _, m := range messages {
			if len(m.Data) >= nl.SizeofGenlmsg {
				c.dispatch(m)
			}
		}
	}
}

func (c *Conn) dispatch(m syscall.NetlinkMessage) {
	if m.Header.Type == unix.NLMSG_ERROR {
		nowait.Send(c.acks, ack{m.Header.Seq, syscall.Errno(-int32(binary.NativeEndian.Uint32(m.Data)))})
	} else if kind := Kind(m.Data[0]); kind == Received || kind == Joined || kind == Left {
		a := genl.Body(m.Data)
		nowait.Send(c.events, Event{kind, a.Number(unix.NL80211_ATTR_IFINDEX), addressIn(a), a[unix.NL80211_ATTR_FRAME]})
	}
}
