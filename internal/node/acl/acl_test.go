package acl

import (
	"bytes"
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/internal/sys/netns"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

const up, down = true, false

var sipPhone = []string{
	"arp", "dhcp", "dhcpv6", "nd", "udp 192.0.2.1 5060", "udp 192.0.2.1 10000-20000", "tcp 2001:db8::/64 5061", "198.51.100.0/25", "ethertype 0x88b7",
}

// packet is the Ethertype and what follows it.
type packet []byte

func raw(start ...byte) packet { return append(start, make([]byte, 50)...) }

func tagged(vlan byte, p packet) packet { return append(packet{0x81, 0, 0, vlan}, p...) }

func ports(from, to uint16) []byte { return raw(byte(from>>8), byte(from), byte(to>>8), byte(to)) }

func ipPacket(from, to string, protocol layers.IPProtocol, fragment uint16, payload []byte) packet {
	source, destination := net.ParseIP(from), net.ParseIP(to)
	var header gopacket.SerializableLayer = &layers.IPv6{Version: 6, SrcIP: source, DstIP: destination, NextHeader: protocol, HopLimit: 255}
	ethertype, buffer := packet{0x86, 0xdd}, gopacket.NewSerializeBuffer()
	if source.To4() != nil {
		ethertype, header = packet{8, 0}, &layers.IPv4{Version: 4, SrcIP: source, DstIP: destination, Protocol: protocol, FragOffset: fragment, TTL: 64}
	}
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, header, gopacket.Payload(payload)); err != nil {
		panic(err)
	}
	return append(ethertype, buffer.Bytes()...)
}

func udp(from string, fromPort uint16, to string, toPort uint16) packet {
	return ipPacket(from, to, layers.IPProtocolUDP, 0, ports(fromPort, toPort))
}

func icmp6(from, to string, kind byte) packet {
	return ipPacket(from, to, layers.IPProtocolICMPv6, 0, raw(kind))
}

type crossing struct {
	what   string
	up     bool
	packet packet
	passes bool
}

var crossings = []crossing{
	{"EmSvc", up, raw(0x88, 0xb5, 0x45), true},
	{"EmSvc", down, raw(0x88, 0xb5, 0x45), true},
	{"another experiment on its Ethertype", up, raw(0x88, 0xb5, 0x46), false},
	{"EAPOL through the bridge", up, raw(0x88, 0x8e), false},
	{"EAPOL through the bridge", down, raw(0x88, 0x8e), false},
	{"a listed Ethertype", down, raw(0x88, 0xb7), true},
	{"ARP", up, raw(8, 6), true},
	{"ARP under a further tag", up, tagged(8, raw(8, 6)), false},
	{"a DHCP discovery", up, udp("0.0.0.0", 68, "255.255.255.255", 67), true},
	{"a DHCP offer", down, udp("192.0.2.254", 67, "192.0.2.9", 68), true},
	{"a station's DHCP offer", up, udp("192.0.2.9", 67, "255.255.255.255", 68), false},
	{"DHCP's port on a far host", up, udp("192.0.2.9", 68, "203.0.113.1", 67), false},
	{"SIP to the gateway", up, udp("192.0.2.9", 40000, "192.0.2.1", 5060), true},
	{"SIP from the gateway", down, udp("192.0.2.1", 5060, "192.0.2.9", 40000), true},
	{"SIP to another host", up, udp("192.0.2.9", 5060, "192.0.2.2", 5060), false},
	{"SIP from another host", down, udp("192.0.2.2", 5060, "192.0.2.9", 5060), false},
	{"the last port of a range", up, udp("192.0.2.9", 1, "192.0.2.1", 20000), true},
	{"the port after it", up, udp("192.0.2.9", 5060, "192.0.2.1", 20001), false},
	{"TCP to a UDP port", up, ipPacket("192.0.2.9", "192.0.2.1", layers.IPProtocolTCP, 0, ports(1, 5060)), false},
	{"the rest of a long INVITE", up, ipPacket("192.0.2.9", "192.0.2.1", layers.IPProtocolUDP, 185, raw()), true},
	{"a fragment to another host", up, ipPacket("192.0.2.9", "192.0.2.2", layers.IPProtocolUDP, 185, raw()), false},
	{"inside a prefix", up, udp("192.0.2.9", 1, "198.51.100.127", 53), true},
	{"outside it", up, udp("192.0.2.9", 1, "198.51.100.128", 53), false},
	{"a router solicitation", up, icmp6("fe80::9", "ff02::2", 133), true},
	{"a router advertisement", down, icmp6("fe80::1", "ff02::1", 134), true},
	{"a station's router advertisement", up, icmp6("fe80::9", "ff02::1", 134), false},
	{"a neighbour advertisement to the gateway", up, icmp6("2001:db8::9", "2001:db8::1", 136), true},
	{"one to a far host", up, icmp6("2001:db8::9", "2001:db8:1::1", 136), false},
	{"a ping", up, icmp6("fe80::9", "fe80::1", 128), false},
	{"DHCPv6", up, udp("fe80::9", 546, "ff02::1:2", 547), true},
	{"TLS to the gateway", up, ipPacket("2001:db8::9", "2001:db8::1", layers.IPProtocolTCP, 0, ports(1, 5061)), true},
	{"its first fragment", up, ipPacket("2001:db8::9", "2001:db8::1", layers.IPProtocolIPv6Fragment, 0, append([]byte{6, 0, 0, 1, 7: 0}, ports(1, 5061)...)), true},
	{"one to another port", up, ipPacket("2001:db8::9", "2001:db8::1", layers.IPProtocolIPv6Fragment, 0, append([]byte{6, 0, 0, 1, 7: 0}, ports(1, 22)...)), false},
}

// bridge has the ports "station" and "network", and a wire at the far end of each.
type bridge struct {
	*netns.Namespace
	datapath         *bpf.Datapath
	ifindex          int
	station, network *netns.Wire
}

func newBridge(t *testing.T, clsact bool) *bridge {
	b, far := &bridge{Namespace: testenv.Namespace(t)}, testenv.Namespace(t)
	wire := func(name string) *netns.Wire {
		testenv.Check(t, netns.Cable(netns.End{Namespace: b.Namespace, Name: name}, netns.End{Namespace: far, Name: name}))
		w, err := far.Wire(name)
		testenv.Check(t, err)
		t.Cleanup(func() { testenv.Check(t, w.Close()) })
		return w
	}
	b.station, b.network = wire("station"), wire("network")
	testenv.Check(t, b.Bridge("br0", "station", "network"))
	options := bpf.Options{PinDir: testenv.PinDir(t), Clsact: clsact}
	testenv.Check(t, b.OnLink("station", func(l netlink.Link) (err error) {
		b.ifindex = l.Attrs().Index
		b.datapath, err = bpf.Open(options)
		return err
	}))
	t.Cleanup(func() { testenv.Check(t, b.datapath.Close()) })
	return b
}

func (b *bridge) confine(t *testing.T, vlan uint16, rate uint32) {
	rules, err := Rules(sipPhone)
	testenv.Check(t, errors.Join(err, b.Do(func() error {
		return b.datapath.Confine(map[bpf.Scope]bpf.Confinement{{Ifindex: b.ifindex, VLAN: vlan}: {Rules: rules, FramesPerSecond: rate}})
	})))
}

// crosses sends EmSvc after the packet, which always arrives, and so needs no timeout to see a drop.
func (b *bridge) crosses(t *testing.T, isUp bool, station byte, p packet) (crossed bool) {
	from, to, addresses := b.station, b.network, []byte{2, 0, 0, 0, 1, 0, 2, 0, 0, 0, 0, station}
	if !isUp {
		from, to, addresses = to, from, slices.Concat(addresses[6:], addresses[:6])
	}
	marker := slices.Concat(addresses, raw(0x88, 0xb5, 0x45, 0xff))
	testenv.Check(t, b.Do(func() error { return errors.Join(from.Send(slices.Concat(addresses, p)), from.Send(marker)) }))
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Timeout)
	defer cancel()
	for {
		captured, err := to.Capture(ctx)
		testenv.Check(t, err)
		if bytes.Equal(captured.Frame, marker) {
			return crossed
		}
		crossed = crossed || bytes.Equal(captured.Frame[12:], p)
	}
}

func TestWhatCrosses(t *testing.T) {
	for _, clsact := range []bool{false, true} {
		b := newBridge(t, clsact)
		b.confine(t, 0, 0)
		for _, c := range crossings {
			if b.crosses(t, c.up, 1, c.packet) != c.passes {
				t.Errorf("clsact %v, a whole port: %s, up %v: want %v", clsact, c.what, c.up, c.passes)
			}
		}
		b.confine(t, 9, 0)
		for _, c := range crossings {
			if b.crosses(t, c.up, 1, tagged(9, c.packet)) != c.passes {
				t.Errorf("clsact %v, a VLAN: %s, up %v: want %v", clsact, c.what, c.up, c.passes)
			}
			if !b.crosses(t, c.up, 1, c.packet) || !b.crosses(t, c.up, 1, tagged(10, c.packet)) {
				t.Errorf("clsact %v: %s was dropped outside the VLAN", clsact, c.what)
			}
		}
	}
}

func TestEachStationHasItsOwnBudget(t *testing.T) {
	b := newBridge(t, false)
	b.confine(t, 0, 1)
	for _, way := range []bool{up, down} {
		sent := 0
		for sent < 100 && b.crosses(t, way, 1, raw(8, 6)) {
			sent++
		}
		if sent == 0 || sent == 100 || !b.crosses(t, way, 2, raw(8, 6)) {
			t.Errorf("up %v: one station got %d frames through, or the next none", way, sent)
		}
	}
}

func TestMistakes(t *testing.T) {
	for entry, want := range map[string]string{
		"": "write arp", "dns": "write arp", "udp 192.0.2.1:5060": "write arp", "udp gateway 5060": "write arp", "192.0.2.0/33": "write arp",
		"udp 192.0.2.1 9-8": "ports are", "tcp ::1 65536": "ports are", "ethertype 0x0800": "everything", "ethertype 5": "from 0x0600",
	} {
		if _, err := Rules([]string{entry}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", entry, err)
		}
	}
	if _, err := Rules(slices.Repeat([]string{"arp"}, bpf.MaxRules+1)); err == nil {
		t.Error("too many rules were taken")
	}
}

func FuzzRules(f *testing.F) {
	for _, entry := range sipPhone {
		f.Add(entry)
	}
	f.Fuzz(func(t *testing.T, entry string) {
		rules, _ := Rules([]string{entry, "nd"})
		for _, r := range rules {
			if r.Direction == 0 || r.Transport != nil && !r.Remote.IsValid() {
				t.Errorf("%q gave %+v", entry, r)
			}
		}
	})
}
