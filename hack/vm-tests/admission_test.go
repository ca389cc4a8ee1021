package vmtests

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/sys/netns"
	"github.com/emsvc/emsvc/terminal"
)

// bridgedVLANs makes hostapd bridge each VLAN's interface to the tagged wire. Only the relay then keeps a station with
// public credentials out of the office network.
const bridgedVLANs = `wpa=2
wpa_key_mgmt=WPA-EAP
rsn_pairwise=CCMP
ieee8021x=1
ap_isolate=1
own_ip_addr=198.51.100.2
auth_server_addr=198.51.100.1
auth_server_shared_secret=` + lab.RADIUSSecret + `
dynamic_vlan=2
vlan_tagged_interface=office
vlan_bridge=brvlan
vlan_naming=1
`

func TestPublicCredentialsLeadOnlyToHelp(t *testing.T) {
	play(t, func(s *lab.Site) {
		r, host, ap := newRadios(s, 2), s.Host("pona"), s.Host("ap")
		centre := s.Outside(host).PSAP(lab.PSAPAddress)
		near, far := s.Cable(ap, "eth0", host, "eth1")
		near.AddAddress("198.51.100.2/24")
		far.AddAddress("198.51.100.1/24")
		_, office := s.Cable(ap, "office", s.Host("office"), "eth0")
		r.give(ap, "wlan0")
		admission := host.AdmissionPONA(`ports = ["eth*"]` + lab.Address + lab.Routing + lab.Admission)
		admission.RADIUS.Start()
		pona := top{admission.PONA, s, centre}
		r.accessPoint(ap, bridgedVLANs+"interworking=1\nctrl_interface="+ap.File("hostapd")+"\n")
		relay := ap.Relay(pona.Daemon, `ports = ["wlan*", "eth0"]`+lab.Address+`floor = "3"
room = "301"
[port."wlan0.911"]
emergency_only = true
[hostapd]
ctrl_interface = "hostapd"`)
		awaitVerified(relay)

		// The station knows no network. It learns the credentials from the access point.
		visitor := r.device("stranger", "")
		s.Await("the credentials are advertised", func() bool { return visitor.scan()[addressOf(ap, "wlan0")].NAI == lab.PublicIdentity })
		phone := visitor.call()
		call := s.Answer(pona.psap)
		phone.Await(terminal.Answered)
		pona.talk(phone, call)
		pona.callBack(phone, call)
		device := must(call.Device())
		lab.Expect(device.Admission != nil && device.Admission.Status == 2 && device.Admission.Proof == "public",
			"the PSAP was told %+v; FreeRADIUS says:\n%s", device.Admission, admission.RADIUS.Log())
		relay.Await("has the emergency VLAN", func(s node.Status) bool {
			return slices.ContainsFunc(s.Ports, func(p node.PortStatus) bool { return p.Name == "wlan0.911" })
		})

		wire, air := must(office.Host.Wire("eth0")), must(visitor.Wire("wlan0"))
		s.Defer(func() { _ = errors.Join(wire.Close(), air.Close()) }) // The sockets end with their namespaces in any case.
		const probe = "anybody there?"
		send := func(text string) {
			lab.Must(air.Send(slices.Concat([]byte("\xff\xff\xff\xff\xff\xff"), visitor.address[:], []byte("\x08\x00"+text+strings.Repeat(".", 46)))))
		}
		before := relay.Count("drop_confined")
		s.Await("the relay drops the stranger's IP", func() bool { send(probe); return relay.Count("drop_confined") >= before+10 })
		// Without the relay, frames reach the office. Any probe that had leaked earlier would arrive before them.
		relay.Stop()
		relay.Command("detach").Succeed()
		s.Await("frames cross without the relay", func() bool {
			send("unconfined")
			seen := readUntilQuiet(t.Context(), wire)
			lab.Expect(!strings.Contains(seen, probe), "the stranger has reached the office")
			return strings.Contains(seen, "unconfined")
		})
	})
}

// readUntilQuiet returns the frames that arrive, until none has arrived for 200 ms.
func readUntilQuiet(ctx context.Context, wire *netns.Wire) (all string) {
	for {
		quiet, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
		captured, err := wire.Capture(quiet)
		cancel()
		if err != nil {
			return all
		}
		all += string(captured.Frame)
	}
}
