package vmtests

import (
	"fmt"
	"slices"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
)

func TestWiFiOver80211s(t *testing.T) {
	play(t, func(s *lab.Site) { playWiFi(s, "mesh0", "mesh", func(*lab.Host) {}) })
}

func TestWiFiOverBatman(t *testing.T) {
	play(t, func(s *lab.Site) {
		playWiFi(s, "bat0", "tunnel", func(h *lab.Host) {
			run(h, "iw mesh0 set mesh_param mesh_fwding=0")
			run(h, "ip link add bat0 type batadv")
			run(h, "batctl bridge_loop_avoidance 0") // Loop avoidance drops multicast for the first 30 s.
			run(h, "batctl orig_interval 200")
			run(h, "ip link set mesh0 master bat0")
			run(h, "ip link set bat0 up")
		})
	})
}

// playWiFi calls from a station, through an access point, a backhaul, a gateway and Ethernet.
func playWiFi(s *lab.Site, backhaul, medium string, addBackhaul func(*lab.Host)) {
	r := newRadios(s, 4)
	pona, gateway, ap := newTop(s), s.Host("gateway"), s.Host("ap")
	s.Cable(gateway, "eth0", pona.Host, "eth1")
	r.give(ap, "wlan0")
	for _, h := range []*lab.Host{gateway, ap} {
		r.meshPoint(h)
		addBackhaul(h)
	}
	lab.Must(gateway.Bridge("br0", "eth0", backhaul))
	lab.Must(ap.Bridge("br0", backhaul))
	r.accessPoint(ap, "bridge=br0")
	caller := r.station("key_mgmt=NONE")
	pona.AwaitReady()
	awaitVerified(gateway.Relay(pona.Daemon, `ports = ["br0"]`+lab.Address))
	// The room is the node's own, so the PSAP gets it only if the relay finds that wlan0 is a radio.
	awaitVerified(ap.Relay(pona.Daemon, `ports = ["br0"]`+lab.Address+"floor = \"3\"\nroom = \"301\""))

	air := listenToAir(s)
	call := pona.roundTrip(caller)
	expectPath(call, fmt.Sprintf("wlan0 802.11, %s %s, eth1 802.3", backhaul, medium))
	lab.ExpectPlace(call, "3", "301")
	air.expectVoice(4)

	bssid, phone := addressOf(ap, "wlan0").String(), caller.SOS("listen", "--verbose")
	r.await(phone.Process, "bssid="+bssid)
}

// hostapd takes a VLAN only from RADIUS, and not from its own EAP server. So a second hostapd is the RADIUS server.
const (
	radiusUsers = `"sos" PWD "sos"
radius_accept_attr=64:d:13
radius_accept_attr=65:d:6
radius_accept_attr=81:s:911
`
	radiusServer = `driver=none
interface=radius
eap_server=1
eap_user_file=users
radius_server_clients=clients
`
	enterprise = `wpa=2
wpa_key_mgmt=WPA-EAP
rsn_pairwise=CCMP
ieee8021x=1
own_ip_addr=127.0.0.1
auth_server_addr=127.0.0.1
auth_server_shared_secret=lab
dynamic_vlan=2
`
)

func TestWiFiDynamicVLANAppearsAfterTheRelay(t *testing.T) {
	play(t, func(s *lab.Site) {
		r := newRadios(s, 2)
		pona, ap := newTop(s), s.Host("ap")
		s.Cable(ap, "eth0", pona.Host, "eth1")
		r.give(ap, "wlan0")
		ap.Write("users", radiusUsers)
		ap.Write("clients", "127.0.0.1/32 lab\n")
		r.hostapd(ap, "radius.conf", radiusServer)
		r.accessPoint(ap, enterprise)
		pona.AwaitReady()
		relay := ap.Relay(pona.Daemon, `ports = ["wlan*", "eth0"]`+lab.Address+"floor = \"3\"\nroom = \"301\"")
		hasVLAN := func(s node.Status) bool {
			return slices.ContainsFunc(s.Ports, func(p node.PortStatus) bool { return p.Name == "wlan0.911" })
		}
		lab.Expect(!hasVLAN(awaitVerified(relay)), "the VLAN is there before its first station")

		caller := r.station("key_mgmt=WPA-EAP\neap=PWD\nidentity=\"sos\"\npassword=\"sos\"")
		relay.Await("has told the PONA of wlan0.911", func(s node.Status) bool { return hasVLAN(s) && s.Registered })
		call := pona.roundTrip(caller)
		expectPath(call, "wlan0.911 802.11, eth1 802.3")
		lab.ExpectPlace(call, "3", "301")
	})
}
