package lan

import (
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/chain"
)

func TestIngress(t *testing.T) {
	attrs := func(index int, name string, parent int) netlink.LinkAttrs {
		return netlink.LinkAttrs{Index: index, Name: name, ParentIndex: parent, NetNsID: -1}
	}
	phone := chain.MAC{2, 0, 0, 0, 0, 0xAA}
	kernel := Tables{map[int]netlink.Link{
		1: &netlink.Bridge{LinkAttrs: attrs(1, "br0", 0)}, 2: &netlink.Vlan{LinkAttrs: attrs(2, "voice", 1), VlanId: 20},
		3: &netlink.Device{LinkAttrs: attrs(3, "lan1", 0)}, 4: &netlink.Device{LinkAttrs: attrs(4, "lan2", 0)},
		5: &netlink.Device{LinkAttrs: attrs(5, "wlan0", 0)}, 6: &netlink.Bridge{LinkAttrs: attrs(6, "br1", 0)},
	}, map[chain.MAC][]netlink.Neigh{phone: {{MasterIndex: 1, LinkIndex: 3, Vlan: 1}, {MasterIndex: 1, LinkIndex: 4, Vlan: 20}}}}
	for seenOn, want := range map[string]string{"br0": "lan1", "voice": "lan2", "wlan0": "wlan0", "": "lan1", "br1": ""} {
		if got := kernel.ingress(phone, seenOn); (got == nil) != (want == "") || got != nil && got.Attrs().Name != want {
			t.Errorf("a neighbour on %q is on port %v, not %q", seenOn, got, want)
		}
	}
}
