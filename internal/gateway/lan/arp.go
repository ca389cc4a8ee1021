package lan

import (
	"context"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/mdlayher/socket"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
)

const (
	// If a phone does not answer ARP for its last address within sweepAfter, it is asked for every other address of its
	// subnet.
	sweepAfter, sweepTimeout = 100 * time.Millisecond, 2 * time.Second
	// The sweep covers at most a /20, at a rate that a desk phone can handle.
	widestSweep          = 20
	sweepBurst, sweepGap = 32, 10 * time.Millisecond
)

// These are the first bytes of RFC 826's packets, for IPv4 over Ethernet.
var arpRequest, arpReply = []byte{0, 1, 8, 0, 6, 4, 0, 1}, []byte{0, 1, 8, 0, 6, 4, 0, 2}

// arpSocket sends ARP requests on one link. It reports no errors, since each only means that no answer comes.
type arpSocket struct {
	route
	conn *socket.Conn
	to   unix.SockaddrLinklayer
}

func (r route) openARP(to chain.MAC) (*arpSocket, error) {
	conn, err := socket.Socket(unix.AF_PACKET, unix.SOCK_DGRAM, 0, "arp", nil)
	if err != nil {
		return nil, err
	}
	protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ARP))
	a := &arpSocket{r, conn, unix.SockaddrLinklayer{Ifindex: r.link.Attrs().Index, Protocol: protocol, Halen: uint8(len(to))}}
	copy(a.to.Addr[:], to[:])
	if err := conn.Bind(&unix.SockaddrLinklayer{Ifindex: a.to.Ifindex, Protocol: protocol}); err != nil {
		a.close()
		return nil, err
	}
	return a, nil
}

// close does not wait, since the kernel takes many milliseconds to close a packet socket.
func (a *arpSocket) close() { go a.conn.Close() }

func (a *arpSocket) request(ctx context.Context, address netip.Addr) {
	to := a.to
	_ = a.conn.Sendto(ctx, slices.Concat(arpRequest, a.link.Attrs().HardwareAddr, a.source.AsSlice(), make([]byte, len(chain.MAC{})), address.AsSlice()), 0, &to)
}

// await returns the sender of the first reply that is wanted, or the zero value if none comes.
func (a *arpSocket) await(ctx context.Context, wanted func(neighbour) bool) neighbour {
	const size = 28
	for packet := make([]byte, size); ; {
		n, _, err := a.conn.Recvfrom(ctx, packet, 0)
		if err != nil {
			return neighbour{}
		}
		sender := neighbour{netip.AddrFrom4([4]byte(packet[14:])), chain.MAC(packet[8:])}
		if n == size && slices.Equal(packet[:len(arpReply)], arpReply) && wanted(sender) {
			return sender
		}
	}
}

func (r route) requestMAC(address netip.Addr) chain.MAC {
	a, err := r.openARP(chain.MAC{0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF})
	if err != nil {
		return chain.MAC{}
	}
	defer a.close()
	ctx, cancel := context.WithTimeout(context.Background(), resolveTimeout)
	defer cancel()
	a.request(ctx, address)
	return a.await(ctx, func(n neighbour) bool { return n.address == address }).mac
}

// requestAddress finds the IPv4 address that a MAC has now. The requests are unicast to that MAC, so no other host is
// disturbed.
func (r route) requestAddress(ctx context.Context, mac chain.MAC, last netip.Addr) netip.Addr {
	a, err := r.openARP(mac)
	if err != nil {
		return netip.Addr{}
	}
	defer a.close()
	ctx, cancel := context.WithTimeout(ctx, sweepTimeout)
	defer cancel()
	go func() {
		a.request(ctx, last)
		time.Sleep(sweepAfter)
		for i, address := range slices.Concat([]netip.Addr{last}, r.subnets(last)) {
			if ctx.Err() != nil {
				return
			}
			a.request(ctx, address)
			if i%sweepBurst == sweepBurst-1 {
				time.Sleep(sweepGap)
			}
		}
	}()
	return a.await(ctx, func(n neighbour) bool { return n.mac == mac }).address
}

// subnets lists every address of the link's subnets. Of a wide subnet it lists only the part around an address.
func (r route) subnets(around netip.Addr) (all []netip.Addr) {
	own, _ := netlink.AddrList(r.link, netlink.FAMILY_V4)
	for _, o := range own {
		subnet, err := netip.ParsePrefix(o.IPNet.String())
		if err != nil {
			continue
		} else if subnet.Contains(around) {
			subnet = netip.PrefixFrom(around, subnet.Bits())
		}
		subnet = netip.PrefixFrom(subnet.Addr(), max(subnet.Bits(), widestSweep)).Masked()
		for address := subnet.Addr(); subnet.Contains(address); address = address.Next() {
			all = append(all, address)
		}
	}
	return all
}
