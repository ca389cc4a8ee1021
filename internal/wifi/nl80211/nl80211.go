// Package nl80211 sends and receives Wi-Fi action frames, beside hostapd or wpa_supplicant.
package nl80211

import (
	"context"
	"encoding/binary"
	"errors"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/sys/genl"
)

const replyTimeout = 2 * time.Second

// Conn is an nl80211 connection. Only one goroutine at a time may call its methods.
type Conn struct {
	family genl.Family
	query  *nl.SocketHandle
	// eventSocket receives frames, and so must be the socket that subscribes to them. The acknowledgements of those
	// subscriptions arrive among the events.
	eventSocket *nl.NetlinkSocket
	acks        chan ack
	events      chan Event
	closed      chan struct{}
}

// Open opens a connection. It fails with ENOENT on a kernel that has no Wi-Fi.
func Open() (*Conn, error) { return OpenContext(context.Background()) }

// OpenContext is [Open] for a task: a panic in the goroutine that receives events fails the task that ctx belongs to.
// The connection stays open until [Conn.Close], even if ctx ends.
func OpenContext(ctx context.Context) (*Conn, error) {
	family, err := genl.Find("nl80211")
	if err != nil {
		return nil, err
	}
	c := &Conn{
		family: family, query: new(nl.SocketHandle),
		acks: make(chan ack, backlog), events: make(chan Event, backlog), closed: make(chan struct{}),
	}
	c.query.Socket, err = nl.Subscribe(unix.NETLINK_GENERIC)
	if err != nil {
		return nil, err
	}
	c.eventSocket, err = nl.Subscribe(unix.NETLINK_GENERIC)
	if err != nil {
		c.query.Close()
		return nil, err
	}
	timeout := unix.NsecToTimeval(int64(replyTimeout))
	err = errors.Join(c.query.Socket.SetReceiveTimeout(&timeout), family.Join(c.eventSocket, unix.NL80211_MULTICAST_GROUP_MLME))
	if err != nil {
		c.Close()
		return nil, err
	}
	task.Go(ctx, c.receive)
	return c, nil
}

// Close closes the connection, which ends its subscriptions.
func (c *Conn) Close() {
	close(c.closed)
	c.query.Close()
	c.eventSocket.Close()
}

func (c *Conn) execute(command uint8, flags int, with ...*nl.RtAttr) (answers []genl.Attributes, err error) {
	request := c.family.Request(command, flags, with...)
	request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_GENERIC: c.query}
	messages, err := request.Execute(unix.NETLINK_GENERIC, 0)
	for _, message := range messages {
		answers = append(answers, genl.Body(message))
	}
	return answers, err
}

func ifindexAttr(ifindex int) *nl.RtAttr { return genl.Integer(unix.NL80211_ATTR_IFINDEX, ifindex) }

func addressIn(a genl.Attributes) (address chain.MAC) {
	copy(address[:], a[unix.NL80211_ATTR_MAC])
	return address
}

// AccessPoint is an interface that serves a network.
type AccessPoint struct {
	Ifindex, Radio int
	Name           string
	BSSID          chain.MAC
}

// AccessPoints lists the interfaces that are in access point mode.
func (c *Conn) AccessPoints() (found []AccessPoint, err error) {
	answers, err := c.execute(unix.NL80211_CMD_GET_INTERFACE, unix.NLM_F_DUMP)
	for _, a := range answers {
		if a.Number(unix.NL80211_ATTR_IFTYPE) == unix.NL80211_IFTYPE_AP {
			found = append(found, AccessPoint{
				Ifindex: a.Number(unix.NL80211_ATTR_IFINDEX), Radio: a.Number(unix.NL80211_ATTR_WIPHY),
				Name: unix.ByteSliceToString(a[unix.NL80211_ATTR_IFNAME]), BSSID: addressIn(a),
			})
		}
	}
	return found, err
}

// Station reports whether a station is associated and authorized on an access point, and how long it has been inactive.
func (c *Conn) Station(ifindex int, address chain.MAC) (joined bool, silent time.Duration) {
	answers, err := c.execute(unix.NL80211_CMD_GET_STATION, 0, ifindexAttr(ifindex), nl.NewRtAttr(unix.NL80211_ATTR_MAC, address[:]))
	if err != nil || len(answers) == 0 {
		return false, 0
	}
	const authorized = 1 << unix.NL80211_STA_FLAG_AUTHORIZED
	info, joined := genl.Parse(answers[0][unix.NL80211_ATTR_STA_INFO]), true
	if flags := info[unix.NL80211_STA_INFO_STA_FLAGS]; len(flags) == 8 {
		known, set := binary.NativeEndian.Uint32(flags), binary.NativeEndian.Uint32(flags[4:])
		joined = known&^set&authorized == 0
	}
	return joined, time.Duration(info.Number(unix.NL80211_STA_INFO_INACTIVE_TIME)) * time.Millisecond
}

// Send transmits a whole management frame on an interface's channel.
func (c *Conn) Send(ifindex int, frame []byte) error {
	_, err := c.execute(unix.NL80211_CMD_FRAME, 0, ifindexAttr(ifindex), nl.NewRtAttr(unix.NL80211_ATTR_FRAME, frame))
	return err
}
