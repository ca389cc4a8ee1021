package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

func awaitPort(d *lab.Daemon, name string, present bool) {
	d.Await(fmt.Sprintf("has the port %s: %v", name, present), func(s node.Status) bool {
		return s.Ready && slices.ContainsFunc(s.Ports, func(p node.PortStatus) bool { return p.Name == name }) == present
	})
}

func TestPortsComeAndGo(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		h := s.Host("relay")
		caller := s.Host("terminal")
		relay := h.Relay(pona.Daemon, room("301", ""))
		relay.AwaitAlarm("no interface matches")
		s.Cable(h, "up", pona.Host, "eth1")
		own, _ := s.Cable(caller, "eth0", h, "down")
		awaitPort(relay, "down", true)
		phone, call := connect(s, caller, pona.psap)
		lab.ExpectPlace(call, "3", "301")
		hangUp(phone, call)

		// A new interface of the same name has another index. The callback must still get through it.
		run(t, h, "ip link del dev down")
		awaitPort(relay, "down", false)
		run(t, h, fmt.Sprintf("ip link add name down up type veth peer name eth0 address %s netns %d", own.Address, phone.PID()))
		lab.Must(caller.SetUp("eth0", true))
		awaitPort(relay, "down", true)
		s.ExpectCallback(phone, pona.psap, call.Contact())
	})
}

func TestTaggedBackhaul(t *testing.T) {
	for _, hook := range []string{"tc", "xdp"} {
		for _, offload := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s, offload %v", hook, offload), func(t *testing.T) {
				play(t, func(s *lab.Site) {
					pona := newTop(s)
					upper := s.Host("upper")
					lower := s.Host("lower")
					s.Cable(upper, "up", pona.Host, "eth1")
					wire := s.Switch("switch")
					for _, p := range []lab.Port{wire.Plug(lower, "up"), wire.Plug(upper, "down"), {Host: wire.Host, Name: "lower"}, {Host: wire.Host, Name: "upper"}} {
						p.SetFeatures(offload, "rx-vlan-hw-parse", "tx-vlan-hw-insert")
						p.AcceptXDP()
					}
					// The switch is a trunk that carries only VLAN 911.
					nft(t, wire.Host, "table bridge t { chain c { type filter hook forward priority 0; policy drop; vlan id 911 accept; }; }")
					tap := lab.Port{Host: wire.Host, Name: "lower"}.Tap()
					caller := plugTerminal(s, lower)
					settings := fmt.Sprintf("hook = %q\n", hook)
					upper.Relay(pona.Daemon, "ports = [\"*\"]\n"+settings)
					lower.Relay(pona.Daemon, room("301", settings+"port.up.vlans = [911]\n")).Await("is verified", isVerified)
					expectChain(roundTrip(s, caller, pona.psap), "VVV")
					for _, kind := range []chain.Kind{chain.Up, chain.Down} {
						f := tap.First("speech", func(f ether.Frame) bool { return lab.IsSpeech(f) && f.Kind == kind })
						lab.Expect(f.VLAN == 911 && f.Priority == ether.Voice, "speech had VLAN %d and priority %d", f.VLAN, f.Priority)
					}
				})
			})
		}
	}
}

func nft(t *testing.T, h *lab.Host, rules string) {
	run(t, h, "nft -f "+h.Write("rules.nft", rules+"\n"))
}

func isVerified(s node.Status) bool { return s.Verified }

func TestVXLANBetweenRoutedPorts(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		h := s.Host("relay")
		near, far := s.Cable(h, "wan1", pona.Host, "wan1")
		near.AddAddress("198.51.100.1/24")
		far.AddAddress("198.51.100.2/24")
		run(t, h, "ip link add name up up mtu 1280 type vxlan id 911 remote 198.51.100.2 dstport 4789")
		run(t, pona.Host, "ip link add eth1 up mtu 1280 type vxlan id 911 remote 198.51.100.1 dstport 4789")
		caller := plugTerminal(s, h)
		lab.Port{Host: h, Name: "down"}.AddAddress("203.0.113.1/24")
		h.Relay(pona.Daemon, room("301", "")).Await("is verified", isVerified)
		call := roundTrip(s, caller, pona.psap)
		lab.ExpectPlace(call, "3", "301")
		expectText("the INVITE", call.Invite(), `medium="tunnel" verified="true"`)
	})
}

func TestRelaysOnOneLANNeverGiveAnotherFloorsRoom(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		lan := s.Switch("lan")
		caller := s.Host("terminal")
		lan.Plug(pona.Host, "eth1")
		tap := lan.Plug(caller, "eth0").Tap()
		var relays []*lab.Daemon
		for _, floor := range []string{"2", "5"} {
			h := s.Host("ap" + floor)
			lan.Plug(h, "eth0")
			relays = append(relays, h.Relay(pona.Daemon, fmt.Sprintf("ports = [\"eth0\"]%sfloor = %q\nroom = \"%[2]s01\"", lab.Address, floor)))
			relays[len(relays)-1].AwaitReady()
		}
		relays[1].Kill()
		call := roundTrip(s, caller, pona.psap)
		expectChain(call, "V")
		lab.ExpectPlace(call, "", "")

		// A relay also drops an up frame that is addressed to it on this LAN.
		port := relays[0].Status().Ports[0]
		before := relays[0].Count("drop_upstream")
		tap.Send(ether.Frame{Destination: port.Address, Source: chain.MAC{2, 5: 99}, Frame: chain.Frame{Kind: chain.Up}})
		relays[0].AwaitCount("drop_upstream", before+1)
	})
}

func TestALockedPortCarriesACallAndNothingElse(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		h := s.Host("relay")
		caller := s.Host("terminal")
		s.Cable(h, "up", pona.Host, "eth1")
		own, _ := s.Cable(caller, "eth0", h, "down")
		lab.Must(h.Bridge("br0", "up", "down"))
		run(t, h, "bridge link set dev down locked on learning off")
		h.Relay(pona.Daemon, room("301", "")).AwaitReady()
		leaked := countFrom(t, pona.Host, "eth1", own)
		broadcast(own)
		lab.ExpectPlace(roundTrip(s, caller, pona.psap), "3", "301")
		lab.Expect(!leaked(), "the locked port passed an ordinary frame")

		run(t, h, "bridge link set dev down locked off")
		broadcast(own)
		s.Await("an unlocked port passes it", leaked)
	})
}

func broadcast(from lab.Port) {
	from.Tap().SendRaw(slices.Concat([]byte{255, 255, 255, 255, 255, 255}, from.Address[:], []byte{0x88, 0xB6}, make([]byte, 60)))
}

// countFrom returns a function that reports whether a device has received any frame from a port.
func countFrom(t *testing.T, at *lab.Host, device string, from lab.Port) func() bool {
	nft(t, at, fmt.Sprintf("table netdev t { chain c { type filter hook ingress device %s priority 0; ether saddr %s counter; }; }", device, from.Address))
	return func() bool { return !strings.Contains(run(t, at, "nft list ruleset"), "packets 0 ") }
}

func TestABlockedPortCarriesACallAndNothingElse(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		root := s.Switch("root")
		h := s.Host("relay")
		caller := s.Host("terminal")
		root.Plug(pona.Host, "eth1")
		s.Cable(h, "open", root.Host, "a")
		blocked, _ := s.Cable(h, "up", root.Host, "b")
		own, _ := s.Cable(caller, "eth0", h, "down")
		run(t, root.Host, "ip link set br0 type bridge stp_state 1 priority 0 forward_delay 200 hello_time 100")
		lab.Must(root.Join("br0", "a"))
		lab.Must(root.Join("br0", "b"))
		// The bridge has the blocked port's address, as it would by itself if that were the lowest.
		run(t, h, fmt.Sprintf("ip link add br0 up address %s type bridge stp_state 1 forward_delay 200", blocked.Address))
		for _, port := range []string{"open", "up", "down"} {
			lab.Must(h.Join("br0", port))
		}
		state := func(h *lab.Host, port, want string) bool {
			return strings.Contains(run(t, h, "bridge link show dev "+port), "state "+want)
		}
		s.Await("spanning tree has settled", func() bool {
			return state(h, "up", "blocking") && state(h, "down", "forwarding") && state(root.Host, "b", "forwarding") && state(root.Host, "pona", "forwarding")
		})
		leaked, passed := countFrom(t, root.Host, "b", own), countFrom(t, pona.Host, "eth1", own)
		h.Relay(pona.Daemon, room("301", "")).Await("is verified", isVerified)
		lab.ExpectPlace(roundTrip(s, caller, pona.psap), "3", "301")

		broadcast(own)
		s.Await("ordinary traffic takes the open port", passed)
		lab.Expect(!leaked(), "the blocked port passed an ordinary frame")
		table := run(t, root.Host, "bridge fdb show brport b")
		lab.Expect(!strings.Contains(table, blocked.Address.String()), "the bridge's own traffic was drawn to the blocked port:\n%s", table)
	})
}
