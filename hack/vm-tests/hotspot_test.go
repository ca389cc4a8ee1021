package vmtests

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/sys/netns"
	"github.com/emsvc/emsvc/internal/wifi/airtime"
)

const radioSettings = "interface=wlan0\nhw_mode=g\nieee80211n=1\nwmm_enabled=1\n"

// hotspot is an access point with a relay.
type hotspot struct {
	*lab.Daemon
	bssid chain.MAC
}

// hotspotConfig leaves room on the radio for one stream of speech.
const hotspotConfig = `ports = ["br0"]
hostapd.ctrl_interface = "hostapd"
airtime.streams_percent = 10
[port.sos0]
emergency_only = true
allow = ["ethertype 0x88b7"]` + lab.Address + "floor = %q\nroom = %q\n"

// hotspot adds an access point, and starts its relay. The test starts hostapd with serve.
func (r *radios) hotspot(pona top, room string) hotspot {
	h := r.site.Host("ap" + room)
	r.site.Cable(h, "eth0", pona.Host, "eth"+room)
	lab.Must(h.Bridge("br0", "eth0"))
	r.give(h, "wlan0")
	pona.AwaitReady()
	return hotspot{Daemon: h.Relay(pona.Daemon, fmt.Sprintf(hotspotConfig, room[:1], room))}
}

// serve starts hostapd, and waits until the relay has made it advertise that a PSAP is reachable.
func (h *hotspot) serve(r *radios, port, settings string) {
	r.hostapd(h.Host, "hostapd.conf", radioSettings+settings+"bridge=br0\n")
	h.bssid = addressOf(h.Host, port)
	h.Await("advertises", func(s node.Status) bool {
		return s.Verified && s.Registered && len(s.Advertising) == 1 && s.Advertising[0].Reachable
	})
}

// serveOpenNetwork runs a private network, and beside it the open emergency BSS that `relay wifi config` prints.
func (h *hotspot) serveOpenNetwork(r *radios, channel, dBm int) {
	awaitVerified(h.Daemon)
	printed := h.Command("wifi", "config", "--bss", "sos0", "--ssid", "SOS").Succeed()
	h.serve(r, "sos0", fmt.Sprintf("channel=%d\nssid=staff\nwpa=2\nrsn_pairwise=CCMP\nwpa_psk=%064x\n%s", channel, 1, printed))
	run(h.Host, "iw sos0 set txpower fixed %d00", dBm)
}

// expectConfined has a station broadcast, and checks that only what the operator has listed comes out on the cable.
func expectConfined(s *lab.Site, from device, cable *netns.Wire) {
	const listed = 0x88B7
	radio := must(from.Wire("wlan0"))
	defer radio.Close()
	for _, ethertype := range []uint16{unix.ETH_P_ARP, unix.ETH_P_IP, unix.ETH_P_IPV6, listed} {
		header := binary.BigEndian.AppendUint16(append(bytes.Repeat([]byte{0xFF}, 6), from.address[:]...), ethertype)
		lab.Must(radio.Send(append(header, make([]byte, 60)...)))
	}
	first := make(chan uint16, 1)
	s.Defer(func() { _ = cable.Close() }) // A socket has nothing to flush.
	go func() {
		for c, err := cable.Capture(context.Background()); err == nil; c, err = cable.Capture(context.Background()) {
			if chain.MAC(c.Frame[6:]) == from.address {
				first <- binary.BigEndian.Uint16(c.Frame[12:])
				return
			}
		}
	}()
	got := lab.Receive(s, "the listed frame", first)
	lab.Expect(got == listed, "Ethertype %#x got out", got)
}

// awaitStreams waits until the radio's reservation table has streams of exactly these precedences.
func (h hotspot) awaitStreams(want ...string) {
	h.Await(fmt.Sprint("has the streams ", want), func(s node.Status) bool {
		return len(s.Airtime) == 1 && slices.EqualFunc(s.Airtime[0].Streams, want, func(s airtime.Stream, p string) bool { return s.Precedence == p })
	})
}
