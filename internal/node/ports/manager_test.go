package ports

import (
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/node/ports/portstest"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

func managerOf(kernel *portstest.Kernel) Manager {
	return Manager{Kernel: kernel, Hooks: kernel, Log: slog.New(slog.DiscardHandler)}
}

func settingsFor(patterns ...string) Settings {
	return Settings{Patterns: patterns, Priority: ether.Voice, Port: func(string) PortSettings { return PortSettings{} }}
}

func scan(kernel *portstest.Kernel, s Settings) *Scan {
	return managerOf(kernel).Do(Request{Scan: &s}).Scan
}

func member(name string, ifindex, master int) netlink.Link {
	link := portstest.NIC(name, ifindex)
	link.MasterIndex = master
	return link
}

func vlanOn(name string, ifindex, parent, id int) netlink.Link {
	link := &netlink.Vlan{LinkAttrs: portstest.Attrs(name, ifindex), VlanId: id}
	link.ParentIndex = parent
	return link
}

func TestWhichInterfacesArePorts(t *testing.T) {
	kernel := portstest.NewKernel(
		&netlink.Bridge{LinkAttrs: portstest.Attrs("br0", 1)}, member("lan1", 2, 1), member("lan0", 3, 1),
		&netlink.Bond{LinkAttrs: portstest.Attrs("bond0", 4)}, member("eth0", 5, 4),
		portstest.NIC("eth1", 6), vlanOn("eth1.20", 7, 6, 20),
		&netlink.Tuntap{LinkAttrs: portstest.Attrs(TAPPrefix+"0a0b", 8)},
	)
	for _, c := range []struct{ patterns, ports, missing string }{
		{"br0", "lan0 lan1", ""},
		{"eth0", "eth0", ""},
		{"bond0 eth0", "bond0", ""},
		{"eth1.20", "eth1.20", ""},
		{"*", "bond0 eth1 lan0 lan1", ""},
		{"eth1 eth7 wlan*", "eth1", "eth7"},
	} {
		found := scan(kernel, settingsFor(strings.Fields(c.patterns)...))
		var names []string
		for _, p := range found.Ports {
			names = append(names, p.Name)
		}
		if strings.Join(names, " ") != c.ports || strings.Join(found.Missing, " ") != c.missing {
			t.Errorf("%q: the ports are %q, and %q are missing", c.patterns, names, found.Missing)
		}
	}
}

func TestANICFiltersTheVLANsThatHaveNoInterface(t *testing.T) {
	kernel := portstest.NewKernel(portstest.NIC("eth0", 1), vlanOn("eth0.20", 2, 1, 20))
	kernel.Offloads = map[string]bool{"rx-vlan-filter": true}
	s := settingsFor("eth0")
	s.Port = func(string) PortSettings { return PortSettings{VLANs: []uint16{20, 30}, UplinkVLAN: 40} }
	if got := scan(kernel, s).Ports[0].FilteredVLANs; !slices.Equal(got, []uint16{30, 40}) {
		t.Errorf("the filtered VLANs are %v", got)
	}
}

func TestOnlyPortsAndTheirVLANsCanBeConfined(t *testing.T) {
	kernel := portstest.NewKernel(portstest.NIC("eth0", 1), vlanOn("eth0.20", 2, 1, 20), portstest.NIC("other", 3))
	s := settingsFor("eth0")
	s.Confinement = func(string) Confinement { return Confinement{VLANs: []uint16{0}} }
	found := scan(kernel, s)
	_, vlanConfined := kernel.Confined()[bpf.Scope{Ifindex: 2}]
	if !found.Ports[0].Confined || !vlanConfined || len(kernel.Confined()) != 2 {
		t.Errorf("these are confined: %v", kernel.Confined())
	}
	if found.ConfineErr == nil || found.ConfineErr.Error() != "other is not among the ports" {
		t.Errorf("the error is %v", found.ConfineErr)
	}
}

func TestAGatewaysDeviceIsAPortOfOneNode(t *testing.T) {
	kernel := portstest.NewKernel(&netlink.Tuntap{LinkAttrs: portstest.Attrs(ether.GatewayTAP, 1)})
	for _, step := range []struct {
		owner  Owner
		isPort bool
	}{
		{PONAOwner("/a"), true},
		{PONAOwner("/b"), false},
		{RelayOwner("/c"), true},
		{RelayOwner("/d"), false},
		{PONAOwner("/a"), false},
		{RelayOwner("/c"), true},
	} {
		s := settingsFor()
		s.Owner = step.owner
		if isPort := len(scan(kernel, s).Ports) == 1; isPort != step.isPort {
			t.Errorf("%s: got %t", step.owner, isPort)
		}
	}
}

func TestTheAddressFilterFollowsAPort(t *testing.T) {
	kernel := portstest.NewKernel(portstest.NIC("eth0", 1))
	manager := managerOf(kernel)
	first := bpf.Port{Exit: bpf.Exit{Ifindex: 1, Address: chain.MAC{2, 1}}, Hop: chain.Hop{Port: 7}}
	second := first
	second.Address = chain.MAC{2, 2}

	manager.Do(Request{Attach: []Attachment{{Port: first, Hook: true}}})
	if !kernel.Attached(1) || !kernel.Accepts(first.Address) {
		t.Error("the port is not attached, or its address is not accepted")
	}
	manager.Do(Request{Attach: []Attachment{{Port: second, Filtered: first}}})
	if kernel.Accepts(first.Address) || !kernel.Accepts(second.Address) {
		t.Error("the filter did not follow the new address")
	}
	manager.Do(Request{Remove: []bpf.Port{second}})
	if kernel.Attached(1) || kernel.Accepts(second.Address) {
		t.Error("the removed port is still attached, or its address is still accepted")
	}
}
