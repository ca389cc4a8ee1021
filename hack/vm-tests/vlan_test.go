package vmtests

import (
	"fmt"
	"slices"
	"testing"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// setVLANOffloads turns the VLAN offloads on or off. With them, a veth carries the tag beside the frame, where XDP
// cannot see it. Without them, the tag is in the frame.
func setVLANOffloads(on bool, ports ...lab.Port) {
	for _, p := range ports {
		p.SetFeatures(on, "tx-vlan-hw-insert", "rx-vlan-hw-parse")
	}
}

// addVLAN adds a sub-interface. The kernel writes its tags, and takes their priority from this map alone.
func addVLAN(p lab.Port, vlan int) {
	run(p.Host, "ip link add %[1]s.%[2]d up link %[1]s type vlan id %[2]d egress-qos-map 262:6", p.Name, vlan)
}

// expectTags checks that a tap has seen frames of a kind, all on one VLAN and with the voice priority. VLAN 0 means
// untagged.
func expectTags(tap *lab.Tap, kind chain.Kind, vlan uint16) {
	frames := slices.DeleteFunc(tap.Frames(), func(f ether.Frame) bool { return f.Kind != kind })
	lab.Expect(len(frames) > 0, "no frame of kind %v passed on VLAN %d", kind, vlan)
	for _, f := range frames {
		lab.Expect(f.VLAN == vlan, "a frame from %s is on VLAN %d, not %d", f.Source, f.VLAN, vlan)
		lab.Expect(vlan == 0 || f.Priority == voicePriority, "a frame from %s on VLAN %d has priority %d", f.Source, vlan, f.Priority)
	}
}

func TestVLANSubinterfaces(t *testing.T) {
	for _, offloads := range []bool{true, false} {
		t.Run(fmt.Sprint("offloads=", offloads), func(t *testing.T) {
			play(t, func(s *lab.Site) {
				pona, h, caller := newTop(s), s.Host("relay"), s.Host("terminal")
				up, above := s.Cable(h, "up", pona.Host, "eth1")
				down, below := s.Cable(h, "down", caller, "eth0")
				setVLANOffloads(offloads, up, above, down, below)
				addVLAN(above, 20) // The PONA's ports include the parent interface, so it receives the frames there.
				addVLAN(up, 20)
				addVLAN(down, 30)
				addVLAN(below, 30)
				pona.AwaitReady()
				awaitVerified(h.Relay(pona.Daemon, `ports = ["up.20", "down.30"]`+lab.Address+room("down.30", "301")))

				trunk, edge := above.Tap(), below.Tap()
				call := pona.roundTrip(caller)
				expectPath(call, "down.30 802.3, eth1 802.3")
				lab.ExpectPlace(call, "3", "301")
				expectTags(trunk, chain.Up, 20)
				expectTags(trunk, chain.Down, 20)
				expectTags(edge, chain.Down, 30)
			})
		})
	}
}

func TestVLANAwareBridge(t *testing.T) {
	for _, hook := range []string{"tc", "xdp"} {
		for _, offloads := range []bool{true, false} {
			t.Run(fmt.Sprint(hook, ",offloads=", offloads), func(t *testing.T) {
				play(t, func(s *lab.Site) { playVLANAwareBridge(s, hook, offloads) })
			})
		}
	}
}

// playVLANAwareBridge checks that the relay learns VLAN 20 from its bridge. The ordinary switch above it passes no
// other VLAN.
func playVLANAwareBridge(s *lab.Site, hook string, offloads bool) {
	pona, core, h := newTop(s), s.Host("switch"), s.Host("relay")
	s.Cable(core, "access", pona.Host, "eth1")
	up, trunk := s.Cable(h, "up", core, "trunk")
	access, plain := s.Cable(h, "access", s.Host("untagged"), "eth0")
	down, tagged := s.Cable(h, "trunk", s.Host("tagged"), "eth0")
	setVLANOffloads(offloads, up, trunk, access, plain, down, tagged)
	for _, p := range []lab.Port{trunk, plain, tagged} {
		p.AcceptXDP()
	}
	addVLAN(tagged, 30)
	addVLANBridge(core, map[string]string{"access": "20 pvid untagged", "trunk": "20"})
	addVLANBridge(h, map[string]string{"access": "30 pvid untagged", "trunk": "30", "up": "20"})
	pona.AwaitReady()
	relay := h.Relay(pona.Daemon, fmt.Sprintf("ports = [\"br0\"]\nhook = %q", hook)+lab.Address+room("access", "301")+room("trunk", "302"))
	awaitVerified(relay)

	above, plainTap, taggedTap := trunk.Tap(), plain.Tap(), tagged.Tap()
	lab.ExpectPlace(pona.roundTrip(plain.Host), "3", "301")
	lab.ExpectPlace(pona.roundTrip(tagged.Host, "--interface", "eth0.30"), "3", "302")
	expectTags(above, chain.Up, 20)
	expectTags(plainTap, chain.Down, 0)
	expectTags(taggedTap, chain.Down, 30)

	// Before Linux 6.3 a veth cannot say that it takes XDP, and tc finishes every frame.
	counters := relay.Status().Counters
	byXDP := counters["pushed_xdp"]+counters["handed_to_tc"] > 0
	lab.Expect(byXDP == (hook == "xdp"), "with the hook %s the counters are %v", hook, counters)
}

// addVLANBridge makes br0, with each port on just the VLAN that is given for it.
func addVLANBridge(h *lab.Host, ports map[string]string) {
	run(h, "ip link add br0 up type bridge vlan_filtering 1 vlan_default_pvid 0 mcast_snooping 0")
	for port, vlan := range ports {
		lab.Must(h.Join("br0", port))
		run(h, "bridge vlan add dev %s vid %s", port, vlan)
	}
}
