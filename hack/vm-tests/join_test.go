package vmtests

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/wifi/airtime"
	"github.com/emsvc/emsvc/terminal"
)

// impostor configures a false access point. It has the strongest signal and the real network's SSID, but no relay. It
// advertises an alert, and a truncated list of emergency numbers.
const impostor = `channel=1
ssid=SOS
interworking=1
access_network_type=5
esr=1
uesa=1
vendor_elements=70080102030405060708
anqp_elem=259:093931
anqp_elem=269:68747470733a2f2f616c657274732e6578616d706c652f
`

func TestStrangerJoinsCallsAndRoams(t *testing.T) {
	play(t, func(s *lab.Site) {
		r, pona := newRadios(s, 5), newTop(s)
		falseAP := s.Host("impostor")
		r.give(falseAP, "wlan0")
		r.hostapd(falseAP, "hostapd.conf", radioSettings+impostor)
		near, far := r.hotspot(pona, "301"), r.hotspot(pona, "402")
		near.serveOpenNetwork(r, 1, 10)
		far.serveOpenNetwork(r, 6, 1)
		visitor := r.device("stranger", "")

		networks := visitor.scan()
		n := networks[near.bssid]
		lab.Expect(len(networks) == 3 && n.Reachable && n.EmergencyOnly && slices.Contains(n.Numbers, "911") && len(n.Services) > 0 &&
			n.Location.Room == "301" && n.Location.Known(), "the scan gave %+v", networks)
		n = networks[addressOf(falseAP, "wlan0")]
		lab.Expect(n.Malformed == 1 && n.Numbers == nil && slices.Equal(n.Alerts, []string{"0102030405060708"}) && n.AlertURI == "https://alerts.example/",
			"the scan gave %+v for the impostor", n)

		// One stream fills the radio.
		officer := r.device("officer", fmt.Sprintf("network={\nssid=\"SOS\"\nkey_mgmt=NONE\nbssid=%s\n}\n", near.bssid)).requester(near.bssid)
		request := officer.request(airtime.MLPPA)
		officer.send(request[:len(request)-1])
		near.AwaitCount("airtime_malformed", 1)
		officer.send(request)
		officer.expect(airtime.Response, airtime.Granted)

		air, phone := listenToAir(s), visitor.call()
		call := s.Answer(pona.psap)
		phone.Await(terminal.Answered)
		lab.Expect(strings.Contains(phone.Log(), "the network does not accept the call"), "the impostor was not tried first")
		expectPath(call, "sos0 802.11, eth301 802.3")
		lab.ExpectPlace(call, "3", "301")
		officer.expect(airtime.Delete, airtime.NoBandwidth)
		near.awaitStreams("emergency-call")
		officer.send(request)
		officer.expect(airtime.Response, airtime.Declined)
		r.await(phone.Process, "granted=true")

		s.Await("sos lets the radio roam", func() bool { return strings.Contains(visitor.wpaCommand("LIST_NETWORKS"), "SOS\tany") })
		ignored := visitor.wpaCommand("GET_NETWORK 0 bssid_ignore")
		lab.Expect(ignored == addressOf(falseAP, "wlan0").String(), "it will roam to all but %s", ignored)
		visitor.wpaCommand("ROAM " + far.bssid.String())
		moved := phone.Await(terminal.Status)
		lab.Expect(moved.Status == "moved" && moved.Node == far.Host.Node, "after the roam sos told %+v", moved)
		far.awaitStreams("emergency-call")
		pona.talk(phone, call)
		far.awaitStreams()
		expectConfined(s, visitor, must(pona.Host.Wire("eth402")))
		far.AwaitCount("drop_confined", 3)

		pona.callBack(phone, call)
		air.expectVoice(3)
		phone.Stop()
		lab.ExpectVoice("the caller", phone.Heard(), lab.PSAPPitch)
		lab.Expect(!strings.Contains(visitor.wpaCommand("LIST_NETWORKS"), "SOS"), "sos left its network behind")
		near.awaitStreams()
	})
}

// campusNetwork has no emergency settings. The relay adds them all while hostapd runs.
const campusNetwork = `channel=6
ssid=campus
ctrl_interface=hostapd
wpa=2
wpa_key_mgmt=WPA-EAP
rsn_pairwise=CCMP
ieee8021x=1
eap_server=1
eap_user_file=users
`

func TestStrangerLeavesHomeWithPublicCredentials(t *testing.T) {
	play(t, func(s *lab.Site) {
		r, pona := newRadios(s, 3), newTop(s, "[advertise]\nrealm = \"sos.example.org\"\npassword = \"public\"\n")
		home := s.Host("home")
		r.give(home, "wlan0")
		r.accessPoint(home, "")
		campus := r.hotspot(pona, "301")
		campus.Host.Write("users", `"emergency@sos.example.org" PWD "public"`+"\n")
		campus.serve(r, "wlan0", campusNetwork)
		resident := r.device("resident", "network={\nssid=\"lab\"\nkey_mgmt=NONE\n}\nnetwork={\nssid=\"work\"\nkey_mgmt=NONE\n}\nnetwork={\nssid=\"off\"\nkey_mgmt=NONE\ndisabled=1\n}\n")
		resident.awaitStatus("ssid", "lab")
		before := resident.wpaCommand("LIST_NETWORKS")

		phone := resident.call()
		call := s.Answer(pona.psap)
		phone.Await(terminal.Answered)
		s.AwaitAudio(call, 25)
		resident.awaitStatus("key_mgmt", "WPA2/IEEE 802.1X/EAP")

		phone.Stop()
		lab.Receive(s, "the hang-up, which must go before the network does", call.Ended())
		resident.awaitStatus("ssid", "lab")
		after := resident.wpaCommand("LIST_NETWORKS")
		lab.Expect(after == before, "the networks were\n%s\nand are\n%s", before, after)
	})
}
