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

// A reader that is this far behind loses the newest.
const backlog = 64

// Kind is what an event tells of.
type Kind uint8

// The kinds.
const (
	Received Kind = unix.NL80211_CMD_FRAME
	Joined   Kind = unix.NL80211_CMD_NEW_STATION
	Left     Kind = unix.NL80211_CMD_DEL_STATION
)

// Event is a frame, or a station's coming or going.
type Event struct {
	Kind    Kind
	Ifindex int
	Station chain.MAC // that joined or left
	Frame   []byte
}

type verdict struct {
	sequence uint32
	errno    syscall.Errno
}

// Events tells of the frames that are listened for, and of all stations.
func (c *Conn) Events() <-chan Event { return c.events }

// Listen asks for an interface's action frames whose body starts with prefix, until the interface changes
// its type. It fails with EALREADY if a socket has them, be it this one.
func (c *Conn) Listen(ifindex int, prefix ...byte) error {
	const action = 0x00D0
	request := c.family.Request(unix.NL80211_CMD_REGISTER_FRAME, unix.NLM_F_ACK, on(ifindex),
		nl.NewRtAttr(unix.NL80211_ATTR_FRAME_TYPE, nl.Uint16Attr(action)), nl.NewRtAttr(unix.NL80211_ATTR_FRAME_MATCH, prefix))
	if err := c.news.Send(request); err != nil {
		return err
	}
	for late := time.After(patience); ; {
		select {
		case <-late:
			return os.ErrDeadlineExceeded
		case v := <-c.verdicts:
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
		messages, from, err := c.news.Receive()
		select {
		case <-c.closed:
			return
		default:
		}
		if err != nil || from.Pid != nl.PidKernel { // an overrun is like frames lost on the air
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
		nowait.Send(c.verdicts, verdict{m.Header.Seq, syscall.Errno(-int32(binary.NativeEndian.Uint32(m.Data)))})
	} else if kind := Kind(m.Data[0]); kind == Received || kind == Joined || kind == Left {
		a := genl.Body(m.Data)
		nowait.Send(c.events, Event{kind, a.Number(unix.NL80211_ATTR_IFINDEX), addressIn(a), a[unix.NL80211_ATTR_FRAME]})
	}
}
