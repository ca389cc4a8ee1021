package vmtests

import (
	"fmt"
	"net"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
)

// takeNIC gives a host one of the NICs that hack/vm-tests/boot adds. That script cables NIC 0 to 1, 2 to 3, and 4 to 5.
func takeNIC(h *lab.Host, number int, name string) lab.Port {
	all := must(net.Interfaces())
	at := slices.IndexFunc(all, func(i net.Interface) bool {
		return i.HardwareAddr.String() == fmt.Sprintf("02:00:00:02:00:%02x", number)
	})
	lab.Expect(at >= 0, "the guest has no NIC %d", number)
	runOutside("ip", "link", "set", all[at].Name, "netns", h.Path(), "name", name, "up")
	return lab.Port{Host: h, Name: name, Address: chain.MAC(all[at].HardwareAddr)}
}

// The site has two relays, so that XDP also pushes onto a chain and pops from one. The upper relay also writes and
// reads a VLAN tag.
func TestVirtioNativeXDP(t *testing.T) {
	play(t, func(s *lab.Site) {
		runOutside("modprobe", "-a", "virtio_pci", "virtio_net")
		pona, upper, lower, caller := newTop(s), s.Host("upper"), s.Host("lower"), s.Host("terminal")
		above := takeNIC(pona.Host, 0, "eth1")
		takeNIC(upper, 1, "up")
		addVLAN(above, 20) // This opens the NIC's VLAN filter.
		takeNIC(upper, 2, "down")
		takeNIC(lower, 3, "up")
		takeNIC(lower, 4, "down")
		takeNIC(caller, 5, "eth0")
		pona.AwaitReady()
		config := "ports = [\"up\", \"down\"]\nhook = \"xdp\"" + lab.Address
		relays := []*lab.Daemon{
			upper.Relay(pona.Daemon, config+fmt.Sprintf("[uplink]\nport = \"up\"\nnext_hop = %q\nvlan = 20", above.Address)),
			lower.Relay(pona.Daemon, config+room("down", "301")),
		}
		alarm := relays[0].AwaitAlarm("filters out VLAN 20")
		remedy := strings.Fields(strings.Split(alarm, "`")[1])
		upper.StartCommand(exec.Command(remedy[0], remedy[1:]...)).Succeed()
		before := []map[string]uint64{awaitVerified(relays[0]).Counters, awaitVerified(relays[1]).Counters}

		trunk := above.Tap()
		call := pona.roundTrip(caller)
		expectPath(call, "down 802.3, down 802.3, eth1 802.3")
		lab.ExpectPlace(call, "3", "301")
		expectTags(trunk, chain.Up, 20)
		for i, relay := range relays {
			after := relay.Status().Counters
			for _, counter := range []string{"pushed_xdp", "popped_xdp"} {
				lab.Expect(after[counter] > before[i][counter], "%s of %s did not move: %v", counter, relay.Host.Name, after)
			}
		}
	})
}
