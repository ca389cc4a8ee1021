package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/gateway"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/node"
)

func TestGatewayFollowsBaresipToAnotherRoomAndAddress(t *testing.T) {
	inOffice(t, "", nil, func(o *office) {
		phone := o.phoneAt("10.0.0.21", "")
		call := phone.call(o.PSAP, "911")
		lab.ExpectPhone(call, o.desk, "301")
		expectChain(call, "VV")
		expectText("the INVITE", call.Invite(), "4301 Front desk")

		o.Move("room301", "room302")
		call = phone.call(o.PSAP, "9911")
		lab.ExpectPhone(call, o.desk, "302")
		phone.takeCallback(o.PSAP, call.Contact())
		phone.AwaitOutput("Priority: psap-callback")

		// The phone comes back with another IP address, and a different device gets its old one.
		phone.Kill()
		o.gateway.Kill()
		run(t, o.desk.Host, "ip address flush dev eth0")
		o.desk.AddAddress("10.0.0.201/24")
		stranger := o.Plug(o.Host("stranger"), "room303", "10.0.0.21/24").Host.PSAP("10.0.0.21:5060")
		phone = o.phoneAt("10.0.0.201", "")
		o.gateway.Start()
		phone.takeCallback(o.PSAP, call.Contact())
		lab.Expect(len(stranger.Calls()) == 0, "the stranger was rung")
		expectNoText("the relay's alarms", fmt.Sprint(o.Relay.Status().Alarms), "port emsvc-gateway")
	})
}

func TestGatewayTakesBaresipOverTCPWithSRTP(t *testing.T) {
	inOffice(t, "", nil, func(o *office) {
		phone := o.phoneAt("10.0.0.21", ";audio_codecs=PCMA;mediaenc=srtp-mand")
		call := phone.call(o.PSAP, "sip:112@10.0.0.1;transport=tcp")
		phone.takeCallback(o.PSAP, call.Contact())
		lab.Expect(strings.Count(phone.Output(), "SRTP is Enabled") >= 2, "baresip did not use SRTP twice")
	})
}

func TestGatewayFollowsAMoveInACallAndPassesTextsOn(t *testing.T) {
	inOffice(t, "", nil, func(o *office) {
		phone := scriptedPhone(o.desk.Host, "10.0.0.21", "4301")
		dialled := dialFrom(phone, "sip:911@"+lab.GatewayAddress)
		call := o.Answer(o.PSAP)
		o.AwaitAudio(call, 5)
		o.Plug(o.Host("spare"), "room303", "10.0.0.99/24") // This keeps the bridge up.
		// The phone's cable is removed, and comes back as a new interface.
		run(t, o.desk.Host, "ip link delete eth0")
		jack := o.Plug(o.desk.Host, "room302", "10.0.0.21/24")
		run(t, o.desk.Host, "ip link set "+jack.Name+" address "+o.desk.Address.String())
		o.PONA.AwaitCount("locations_updated", 1)
		o.AwaitAudio(call, 5)
		lab.Must(call.Hangup())
		lab.Receive(o.Site, "the hang-up", dialled.Ended())

		_, err := o.PSAP.Message(call.Contact(), "Are you safe?")
		lab.Must(err)
		expectText("the text", lab.Receive(o.Site, "a text at the phone", phone.Messages()).Invite(), "MESSAGE sip:4301@", "Are you safe?")

		echo := dialFrom(phone, "sip:933@"+lab.GatewayAddress)
		o.AwaitAudio(echo, 10)
		lab.ExpectVoice("the phone", echo.Heard(), lab.CallerPitch)
		lab.Expect(len(o.PSAP.Calls()) == 0, "a test reached the PSAP")
	})
}

func TestGatewayBehindKamailio(t *testing.T) {
	inOffice(t, "", []string{"--pbx", "10.0.0.5"}, func(o *office) {
		pbx := o.pbx()
		phone := startDeskPhone(t, o.Site, o.desk.Host, "10.0.0.21:5060", "<sip:+13035550131@10.0.0.5>;regint=600")
		call := phone.call(o.PSAP, "911")
		lab.ExpectPhone(call, o.desk, "301")
		expectText("From", call.Header("From"), "+13035550131")

		o.Move("room301", "room302")
		call = phone.call(o.PSAP, "9911")
		lab.ExpectPhone(call, o.desk, "302")
		phone.takeCallback(o.PSAP, call.Contact())

		// Without --pbx, the gateway does not accept the PBX's headers, and does not give the PBX's room as the phone's.
		o.gateway.Stop()
		o.gateway = o.Relay.Host.Gateway()
		call = phone.call(o.PSAP, "911")
		lab.ExpectPlace(call, "", "")
		expectText("the alarms", fmt.Sprint(awaitGatewayCount(o.gateway, "unlisted_pbx", 1).Alarms), "--pbx does not list: 10.0.0.5")

		o.gateway.Stop()
		trunk := pbx.PSAP("10.0.0.5:5070")
		phone.do("dial", "911")
		lab.Receive(o.Site, "the call on the PBX's own trunk", trunk.Calls())
	})
}

func TestGatewayByAProvidersRedirection(t *testing.T) {
	inOffice(t, "", nil, func(o *office) {
		o.pbx("REDIRECT")
		phone := startDeskPhone(t, o.Site, o.desk.Host, "10.0.0.21:5060", "<sip:4301@10.0.0.5>;regint=600")
		call := phone.call(o.PSAP, "911")
		phone.AwaitOutput("302 Moved Temporarily")
		lab.ExpectPhone(call, o.desk, "301")
		phone.takeCallback(o.PSAP, call.Contact())
	})
}

func TestGatewayOutlivesTheRelaysDaemon(t *testing.T) {
	inOffice(t, "", nil, func(o *office) {
		o.Relay.Kill()
		o.gateway.Kill()
		o.gateway.Start()
		phone := o.phoneAt("10.0.0.21", "")
		call := phone.call(o.PSAP, "911")
		lab.ExpectPhone(call, o.desk, "301")
		phone.takeCallback(o.PSAP, call.Contact())

		o.gateway.Stop()
		o.Relay.Command("detach").Succeed()
		expectNoText("the interfaces", run(t, o.Relay.Host, "ip link"), "emsvc")
	})
}

func TestGatewayBesideARelayAndAPONAIsTheRelays(t *testing.T) {
	inOffice(t, "", nil, func(o *office) {
		const device = "emsvc-gateway"
		h := o.Relay.Host
		o.Cable(h, "spare", o.Host("nobody"), "eth0")
		config := h.Write("beside.toml", fmt.Sprintf("state_dir = \"beside\"\npin_dir = %q\nports = [\"spare\"]\n",
			o.Relay.PinDir()+"-beside")+lab.Address+"\n[sip]\nlisten = \"127.0.0.1:5070\"\n[routing]\ndefault = [\"sip:psap@127.0.0.1:5080\"]")
		holds := func(want bool) func() bool {
			return func() bool {
				status, err := control.Ask[node.Status](h.File("beside"))
				has := func(name string) bool {
					return slices.ContainsFunc(status.Ports, func(p node.PortStatus) bool { return p.Name == name })
				}
				return err == nil && has("spare") && has(device) == want
			}
		}
		beside := h.Start("pona", "run", "--config", config)
		o.Await("the PONA leaves the device alone", holds(false))

		o.Relay.Stop()
		o.Relay.Command("detach").Succeed()
		o.Await("the PONA has the device", holds(true))

		// The relay takes the device back while the PONA's datapath is still attached to it.
		beside.Stop()
		o.Relay.Start()
		awaitPort(o.Relay, device, true)
		before := run(t, h, "ip link show "+device)
		h.Start("pona", "detach", "--config", config).Succeed()
		lab.Expect(run(t, h, "ip link show "+device) == before, "detaching the PONA has deleted the relay's device")
		o.gateway.Await("is vouched for", func(s gateway.Status) bool { return s.Ready && s.Vouched })
		lab.ExpectPhone(o.phoneAt("10.0.0.21", "").call(o.PSAP, "911"), o.desk, "301")
	})
}

func TestGatewayOnAnEmergencyOnlyPort(t *testing.T) {
	const confined = "\n[port.\"room*\"]\nemergency_only = true\n" +
		`allow = ["arp", "dhcp", "udp 10.0.0.1 5060", "tcp 10.0.0.1 5060", "udp 10.0.0.1 16384-32767"]`
	inOffice(t, confined, nil, func(o *office) {
		lease := o.Relay.Host.File("leases")
		server := (&peering{t: t}).start(o.Relay.Host, "dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--port=0", "--no-resolv", "--no-ping",
			"--interface=br0", "--bind-interfaces", "--dhcp-range=10.0.0.77,10.0.0.77", "--dhcp-leasefile="+lease)
		o.Await("dnsmasq serves", func() bool { return strings.Contains(server.Log(), "IP range") })
		run(t, o.desk.Host, "ip address flush dev eth0")
		client := (&peering{t: t}).start(o.desk.Host, "busybox", "udhcpc", "-f", "-q", "-n", "-i", "eth0", "-s", "/bin/true")
		client.Succeed()
		expectText("udhcpc", client.Log(), "lease of 10.0.0.77")
		o.desk.AddAddress("10.0.0.77/24")

		phone := o.phoneAt("10.0.0.77", "")
		call := phone.call(o.PSAP, "911")
		lab.ExpectPhone(call, o.desk, "301")
		phone.takeCallback(o.PSAP, call.Contact())

		other := o.Relay.Host.PSAP("10.0.0.1:5070")
		dropped := o.Relay.Count("drop_confined")
		phone.do("dial", "sip:911@10.0.0.1:5070;transport=tcp")
		o.Relay.AwaitCount("drop_confined", dropped+1)
		lab.Expect(len(other.Calls()) == 0, "the phone reached another service")
	})
}

const subnetRow = "subnet,floor\n10.7.0.0/24,7\n"

func TestGatewayPlacesAPhoneBehindARouterByItsSubnet(t *testing.T) {
	inOffice(t, "", nil, func(o *office) {
		router := o.desk.Host
		far := o.Host("far")
		near, own := o.Cable(router, "eth1", far, "eth0")
		near.AddAddress("10.7.0.1/24")
		own.AddAddress("10.7.0.21/24")
		run(t, router, "sysctl -w net.ipv4.ip_forward=1")
		run(t, far, "ip route add default via 10.7.0.1")
		run(t, o.Relay.Host, "ip route add 10.7.0.0/24 via 10.0.0.21")
		importLocations(o.PONA, subnetRow)

		phone := startDeskPhone(t, o.Site, far, "10.7.0.21:5060", "<sip:4701@10.0.0.1>;regint=0")
		call := phone.call(o.PSAP, "911")
		lab.ExpectPlace(call, "7", "") // The router's room must not appear.
		expectText("the INVITE", call.Invite(), "unverified claim: floor", "stands in for it", "4701")
		phone.takeCallback(o.PSAP, call.Contact())
	})
}

// The gateway is on an ordinary machine in room 301, and more phones call than one source may.
func TestGatewayWithoutANodeCountsEachPhone(t *testing.T) {
	inOffice(t, "", nil, func(o *office) {
		server := o.desk.Host
		lab.Must(server.Bridge("lan"))
		lab.Port{Host: server, Name: "lan"}.AddAddress("10.7.0.1/24")
		var (
			phones []*psap.PSAP
			jacks  []lab.Port
			calls  []*psap.Call
		)
		for i := range 6 {
			h := o.Host(fmt.Sprint("desk", i))
			name := fmt.Sprint("desk", i)
			address := fmt.Sprint("10.7.0.", 20+i)
			jack, _ := o.Cable(h, "eth0", server, name)
			lab.Must(server.Join("lan", name))
			jack.AddAddress(address + "/24")
			phones, jacks = append(phones, scriptedPhone(h, address, fmt.Sprint(4700+i))), append(jacks, jack)
		}
		importLocations(o.PONA, subnetRow)
		g := server.Gateway()
		for i, phone := range phones {
			dialFrom(phone, "sip:911@10.7.0.1:5060")
			call := o.Answer(o.PSAP)
			lab.ExpectPlace(call, "7", "")
			expectText("the INVITE", call.Invite(), ">"+strings.ToUpper(strings.ReplaceAll(jacks[i].Address.String(), ":", "-"))+"<", fmt.Sprint(4700+i))
			o.AwaitAudio(call, 1)
			calls = append(calls, call)
		}
		status := g.Await("has six calls", func(s gateway.Status) bool { return s.Calls == len(phones) })
		lab.Expect(!status.Vouched && o.PONA.Count("calls_waited_source") == 0, "the status is %+v, or a call waited", status)

		lab.Must(calls[3].Hangup())
		g.Await("has five calls", func(s gateway.Status) bool { return s.Calls == len(phones)-1 })
		callback := callBack(o.PSAP, calls[3].Contact())
		lab.Must(lab.Receive(o.Site, "the callback", phones[3].Calls()).Answer(lab.CallerPitch))
		expectOutcome(o.Site, callback, 200)
	})
}

func TestGatewayOnASoftphonesOwnMachine(t *testing.T) {
	inOffice(t, "", nil, func(o *office) {
		o.desk.Host.Gateway("--listen", "10.0.0.21:5911")
		phone := o.phoneAt("10.0.0.21", "")
		call := phone.call(o.PSAP, "sip:911@10.0.0.21:5911")
		lab.ExpectPhone(call, o.desk, "301")
		expectText("the INVITE", call.Invite(), "4301 Front desk")
		phone.takeCallback(o.PSAP, call.Contact())
	})
}

// Baresip is at both ends, with the gateway beside the PONA.
func TestGatewayBesideThePONAPassesKeysBothWays(t *testing.T) {
	withPeers(t, func(p *peering) {
		lab.Port{Host: p.inside, Name: "eth1"}.AddAddress("10.0.0.1/24")
		lab.Port{Host: p.caller, Name: "eth0"}.AddAddress("10.0.0.21/24")
		taker := p.baresip(lab.PSAPAddress, "")
		p.startPONA("[sip]\nlisten = \"" + lab.PONAAddress + "\"\n" + viaTrunk("sip:192.0.2.2:5060", baresipProfile))
		g := p.inside.Gateway("--listen", lab.GatewayAddress)
		phone := startDeskPhone(t, p.Site, p.caller, "10.0.0.21:5060", "<sip:4301@10.0.0.1>;regint=0")
		phone.do("dial", "911")
		phone.await("CALL_ESTABLISHED")
		phone.do("sndcode", "5")
		lab.Expect(taker.await("CALL_DTMF_START").Param == "5", "the call-taker got another key")
		taker.do("sndcode", "#")
		lab.Expect(phone.await("CALL_DTMF_START").Param == "#", "the phone got another key")
		phone.hangUp()
		taker.await("CALL_CLOSED")
		status := awaitGatewayCount(g, "calls_answered", 1)
		lab.Expect(status.Vouched && status.Counters["calls_without_port"] == 0, "the status is %+v", status)
	})
}
