package e2e

import (
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func sysctl(h *lab.Host, name, value string) {
	lab.Must(h.Do(func() error { return os.WriteFile("/proc/sys/net/"+name, []byte(value), 0) }))
}

func TestNAPTRAndSRVLeadPastDeadServers(t *testing.T) {
	withPeers(t, func(p *peering) {
		var socket net.PacketConn
		lab.Must(p.outside.Do(func() (err error) {
			socket, err = net.ListenPacket("udp", "192.0.2.2:53")
			return err
		}))
		// The first server does not answer, and the second refuses. The default SRV name leads to a closed port.
		server := testenv.DNS(t, socket, `$TTL 1
esinet.test.           NAPTR 10 10 "s" "SIP+D2T" "" _sip._tcp.pool.test.
_sip._tcp.esinet.test. SRV   10 0 9 alive.test.
_sip._tcp.pool.test.   SRV   30 0 5080 alive.test.
_sip._tcp.pool.test.   SRV   10 0 5060 silent.test.
_sip._tcp.pool.test.   SRV   20 0 5060 alive.test.
silent.test.           A     192.0.2.3
alive.test.            A     192.0.2.2
`)
		centre := p.outside.PSAP("192.0.2.2:5080")
		p.startPONA("[sip]\ndns = [\"192.0.2.4\", \"192.0.2.2\"]\n[routing]\ndefault = [\"sip:esinet.test\"]")
		call := roundTrip(p.Site, p.caller, centre)
		lab.Expect(call.Header("Route") == "<sip:esinet.test;lr>", "the Route is %s", call.Header("Route"))
		via := p.pona.AwaitRoute()
		lab.Expect(via == "tcp:192.0.2.2:5080", "the route is reached by %s", via)

		// The answers have expired by now, and there will be no new ones.
		lab.Must(server.Shutdown())
		connect(p.Site, p.caller, centre)
		lab.Expect(p.pona.Count("route_failures") == 0, "the route counts as failed")
	})
}

func TestBaresipOverIPv6WithDSCP(t *testing.T) {
	for _, transport := range []string{"tcp", "udp"} {
		t.Run(transport, func(t *testing.T) {
			withPeers(t, func(p *peering) {
				sysctl(p.inside, "ipv6/conf/wan0/disable_ipv6", "0")
				sysctl(p.outside, "ipv6/conf/eth0/disable_ipv6", "0")
				run(t, p.inside, "ip address add 2001:db8::1/64 dev wan0 nodad")
				run(t, p.outside, "ip address add 2001:db8::2/64 dev eth0 nodad")
				run(t, p.outside, "ip -4 address flush dev eth0")
				tap := p.wiretap()
				taker := p.baresip("[2001:db8::2]:5060", ";audio_codecs=PCMU")
				p.startPONA("[sip]\ndscp = 24\nmedia_dscp = 34" + viaTrunk("sip:[2001:db8::2];transport="+transport, baresipProfile))
				taker.callAndCallBack()
				taker.AwaitOutput("c=IN IP6 2001:db8::1\r", "@[2001:db8::1]:5060", " [2001:db8::1]:5060;branch=")
				expectMarks(tap.wiresharkFields("ipv6.tclass.dscp"), "ipv6.tclass.dscp", "24", "34")
			})
		})
	}
}

func expectMarks(packets []map[string]string, field, signalling, media string) {
	for protocol, want := range map[string]string{"sip": signalling, "rtp": media, "rtcp": media} {
		var marks []string
		for _, packet := range packets {
			if slices.Contains(strings.Split(packet["frame.protocols"], ":"), protocol) {
				marks = append(marks, packet[field])
			}
		}
		lab.Expect(slices.Equal(slices.Compact(marks), []string{want}), "%s is marked %v, not %s", protocol, marks, want)
	}
}

func TestTsharkSeesDSCPAndRTCP(t *testing.T) {
	withPeers(t, func(p *peering) {
		tap := p.wiretap()
		taker := p.baresip(lab.PSAPAddress, ";audio_codecs=PCMA")
		p.startPONA(viaTrunk("sip:192.0.2.2:5060", baresipProfile))
		taker.callAndCallBack()
		packets := tap.wiresharkFields("ip.dsfield.dscp", "rtcp.pt", "rtcp.ssrc.cum_nr", "rtp.p_type")
		expectMarks(packets, "ip.dsfield.dscp", "40", "46")
		lab.Expect(slices.Contains(column(packets, "rtcp.pt"), "200,202,203"), "no sender report says goodbye: %v", column(packets, "rtcp.pt"))
		for field, want := range map[string]string{"rtcp.ssrc.cum_nr": "0", "rtp.p_type": "8"} {
			got := slices.Compact(column(packets, field))
			lab.Expect(slices.Equal(got, []string{want}), "%s is %v", field, got)
		}
	})
}

func TestAPONABehindNATAdvertisesItsOutside(t *testing.T) {
	for _, transport := range []string{"tcp", "udp"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			play(t, func(s *lab.Site) {
				router := s.Host("router")
				p := &peering{Site: s, t: t, caller: s.Host("terminal"), inside: s.Host("pona"), outside: s.Outside(router)}
				s.Cable(p.caller, "eth0", p.inside, "eth1")
				near, far := s.Cable(p.inside, "wan0", router, "lan0")
				near.AddAddress("10.0.0.2/24")
				far.AddAddress("10.0.0.1/24")
				run(t, p.inside, "ip route add 192.0.2.0/24 via 10.0.0.1")
				sysctl(router, "ipv4/ip_forward", "1")
				nft(t, router, `table ip nat {
	chain in {
		type nat hook prerouting priority dstnat
		iifname wan0 meta l4proto { tcp, udp } th dport 15060 dnat to 10.0.0.2:5060
		iifname wan0 udp dport 16384-32767 dnat to 10.0.0.2
	}
	chain out {
		type nat hook postrouting priority srcnat
		oifname wan0 masquerade
	}
}`)
				taker := p.baresip(lab.PSAPAddress, ";audio_codecs=PCMU")
				p.startPONA("[sip]\nadvertise = \"192.0.2.1:15060\"" + viaTrunk("sip:192.0.2.2;transport="+transport, baresipProfile))
				taker.callAndCallBack()
				expectText("the Contact", taker.contact(), "@192.0.2.1:15060")
				expectNoText("what baresip got", taker.Output(), "10.0.0.2")
			})
		})
	}
}
