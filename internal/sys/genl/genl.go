// Package genl makes generic netlink requests. It replaces the netlink library's own support, whose header is two bytes
// short, so that it sends whatever follows in memory as the reserved field.
package genl

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Attributes maps netlink attribute types to their values. Malformed attributes are absent.
type Attributes map[uint16][]byte

// Parse reads attributes, of any netlink protocol and at any depth.
func Parse(b []byte) Attributes {
	values := Attributes{}
	parsed, _ := nl.ParseRouteAttr(b)
	for _, a := range parsed {
		values[a.Attr.Type&nl.NLA_TYPE_MASK] = a.Value
	}
	return values
}

// Body returns the attributes of a generic netlink message.
func Body(message []byte) Attributes { return Parse(message[min(nl.SizeofGenlmsg, len(message)):]) }

// Number returns the low 32 bits of an integer, or 0.
func (a Attributes) Number(kind uint16) int {
	switch value := a[kind]; len(value) {
	case 2:
		return int(binary.NativeEndian.Uint16(value))
	case 4:
		return int(binary.NativeEndian.Uint32(value))
	case 8:
		return int(uint32(binary.NativeEndian.Uint64(value)))
	}
	return 0
}

// Integer makes an attribute of 32 bits.
func Integer(kind, value int) *nl.RtAttr { return nl.NewRtAttr(kind, nl.Uint32Attr(uint32(value))) }

// Family is a generic netlink family, such as nl80211.
type Family struct {
	id     int
	groups Attributes
}

// Find looks a family up by name. It fails if the kernel lacks the family.
func Find(name string) (Family, error) {
	control := Family{id: unix.GENL_ID_CTRL}
	messages, err := control.Request(unix.CTRL_CMD_GETFAMILY, 0, nl.NewRtAttr(unix.CTRL_ATTR_FAMILY_NAME, nl.ZeroTerminated(name))).Execute(unix.NETLINK_GENERIC, 0)
	if err == nil && len(messages) == 0 {
		err = errors.New("no answer")
	}
	if err != nil {
		return Family{}, fmt.Errorf("finding %s: %w", name, err)
	}
	found := Body(messages[0])
	return Family{found.Number(unix.CTRL_ATTR_FAMILY_ID), Parse(found[unix.CTRL_ATTR_MCAST_GROUPS])}, nil
}

// Request builds a request, to run with [nl.NetlinkRequest.Execute] and [unix.NETLINK_GENERIC].
func (f Family) Request(command uint8, flags int, with ...*nl.RtAttr) *nl.NetlinkRequest {
	const version = 1
	request := nl.NewNetlinkRequest(f.id, flags)
	request.AddRawData([]byte{command, version, 0, 0})
	for _, a := range with {
		request.AddRawData(a.Serialize())
	}
	return request
}

// Join subscribes a socket to one of the family's multicast groups.
func (f Family) Join(socket *nl.NetlinkSocket, name string) error {
	for _, nested := range f.groups {
		if group := Parse(nested); unix.ByteSliceToString(group[unix.CTRL_ATTR_MCAST_GRP_NAME]) == name {
			return unix.SetsockoptInt(socket.GetFd(), unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group.Number(unix.CTRL_ATTR_MCAST_GRP_ID))
		}
	}
	return fmt.Errorf("the kernel has no multicast group %s", name)
}
