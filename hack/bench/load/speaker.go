package load

import (
	"encoding/binary"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/lab"
)

// These are offsets in an Ethernet frame that carries UDP over IPv4.
const protocolAt, destinationAt, rtpAt = 14 + 9, 14 + 16, 14 + 20 + 8

// Speaker sends and receives the RTP of many calls. It builds its own frames, with an IP address and a MAC address that
// its host does not have. That keeps its host's IP stack out of the measurement: veth would run that stack on the
// sender's CPU time.
type Speaker struct {
	Address netip.AddrPort

	own, far net.HardwareAddr
	egress   *egress

	mu      sync.Mutex
	socket  *socket
	streams schedule[*stream]
	speech  Speech
}

// stream is the whole Ethernet frame of one call's audio. It ends with an [rtpPacket].
type stream [rtpAt + len(rtpPacket{})]byte

// newSpeaker opens a speaker at the near end of a cable. Its address must be a free one in the far end's network.
func newSpeaker(s *lab.Site, near, far lab.Port, at netip.Addr, clock *Clock) *Speaker {
	k := &Speaker{
		Address: netip.AddrPortFrom(at, 6000), own: append(net.HardwareAddr{2, 0x5A}, at.AsSlice()...), far: far.Address[:],
		egress: egressAt(near.Host, near.Name, unix.ETH_P_IP), socket: openSocket(s, near.Host, unix.ETH_P_IP),
	}
	lab.Must(far.Host.OnLink(far.Name, func(link netlink.Link) error {
		return netlink.NeighAdd(&netlink.Neigh{LinkIndex: link.Attrs().Index, State: netlink.NUD_PERMANENT, IP: at.AsSlice(), HardwareAddr: k.own})
	}))
	clock.add(s, k)
	return k
}

// Add starts an RTP stream to an address, and returns the function that ends it.
func (k *Speaker) Add(to netip.AddrPort) (remove func()) {
	frame := gopacket.NewSerializeBuffer()
	udp := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, k.Address.Port()), to.Port())
	udp = binary.BigEndian.AppendUint32(udp, uint32(8+len(rtpPacket{}))<<16)                                 // There is no UDP checksum, because a real NIC would check it in hardware.
	_ = gopacket.SerializeLayers(frame, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, // It fails only for addresses of the wrong length.
		&layers.Ethernet{SrcMAC: k.own, DstMAC: k.far, EthernetType: layers.EthernetTypeIPv4},
		&layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: k.Address.Addr().AsSlice(), DstIP: to.Addr().AsSlice()},
		gopacket.Payload(append(udp, newRTPPacket()[:]...)))
	k.mu.Lock()
	defer k.mu.Unlock()
	unschedule := k.streams.add((*stream)(frame.Bytes()))
	return func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		unschedule()
	}
}

// Speech returns the speaker's statistics since the previous call of Speech.
func (k *Speaker) Speech() Speech {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.socket.drain(k.receive)
	return k.speech.take(k.socket)
}

func (k *Speaker) receive(frame []byte, at time.Time) {
	if len(frame) > rtpAt && frame[protocolAt] == unix.IPPROTO_UDP && [4]byte(frame[destinationAt:]) == k.Address.Addr().As4() {
		k.speech.hear(frame[rtpAt:], at)
	}
}

func (k *Speaker) poll(time.Time) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.socket.drain(k.receive)
}

func (k *Speaker) speak(slot int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	now := time.Now()
	for _, s := range k.streams.slots[slot] {
		(*rtpPacket)(s[rtpAt:]).next(now)
		k.socket.queue(k.egress, s[:])
		k.speech.Sent++
	}
	k.socket.flush()
}
