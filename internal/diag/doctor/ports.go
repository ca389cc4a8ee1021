package doctor

import (
	"maps"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/util/shell"
	"github.com/emsvc/emsvc/internal/wifi/hostapd"
)

func isPattern(name string) bool { return strings.ContainsAny(name, "*?[") }

// list joins a few names, so that a machine with hundreds of interfaces still gets one line.
func list(names []string) string {
	const most = 12
	if len(names) > most {
		names = append(names[:most:most], "…")
	}
	return strings.Join(names, ", ")
}

func (f Facts) anyPort(is func(node.InspectedPort) bool) bool {
	return slices.ContainsFunc(f.Ports, is)
}

func (f Facts) ports(r *Report) {
	const check = "ports"
	faults := r.Faults
	for _, name := range f.Config.Ports {
		if !isPattern(name) && !slices.Contains(f.Interfaces, name) {
			r.add(check, Fault, "there is no interface %s", name).fix("correct it in ports; this machine has %s", list(f.Interfaces))
		}
	}
	if len(f.Ports) == 0 && r.Faults == faults {
		r.add(check, Fault, "no Ethernet interface matches ports").fix("list interfaces in ports, or a bridge that has member ports; this machine has %s", list(f.Interfaces))
	}
	var names []string
	alive := f.anyPort(func(p node.InspectedPort) bool { return p.Carrier })
	for _, p := range f.Ports {
		names = append(names, p.Name)
		if !p.Enabled {
			r.add(check, Fault, "%s is switched off", p.Name).run("ip link set dev %s up", shell.Quote(p.Name))
		} else if !p.Carrier {
			r.add(check, faultIf(!alive), "%s has no link", p.Name).fix("if it is in use, check its cable and the far end, or start its hostapd")
		}
		if p.MTU < chain.MaxFrame {
			r.add(check, Fault, "%s has an MTU of %d, and long chains need %d", p.Name, p.MTU, chain.MaxFrame).run("ip link set dev %s mtu 1280", shell.Quote(p.Name))
		}
	}
	for _, table := range slices.Sorted(maps.Keys(f.Config.Port)) {
		if !isPattern(table) && !f.anyPort(func(p node.InspectedPort) bool { return p.Table == table }) {
			r.add(check, Fault, "[%s] matches no port, so it has no effect", config.Key{"port", table}).fix("correct its name, or add the interface to ports; the ports are %s", list(names))
		}
	}
	r.okIfNoFindings(check, "%s", list(names))
}

func (f Facts) offloads(r *Report) {
	const check = "offloads"
	for _, p := range f.Ports {
		name := shell.Quote(p.Name)
		for _, vlan := range p.FilteredVLANs {
			r.add(check, Fault, "%s filters out VLAN %d", p.Name, vlan).run("ip link add link %s name vlan%d up type vlan id %[2]d", name, vlan)
		}
		switch {
		case p.Hook != node.HookXDP:
		case p.Medium.Radio():
			r.add(check, Warning, "%s is a radio, which has no native XDP, so it uses tc", p.Name).fix(`set hook = "tc" for it`)
		case p.Kind == "veth":
			r.add(check, Warning, "XDP on the veth %s slows its other traffic to under a third", p.Name).fix(`set hook = "tc" for it, unless it carries nothing else`)
		case p.StripsTags:
			r.add(check, Warning, "%s strips VLAN tags before XDP, so after its first tagged frame all its frames go through tc", p.Name).run("ethtool -K %s rxvlan off", name)
		}
		if p.Confined && p.HardwareSwitch {
			r.add(check, Fault, "%s is emergency-only, but a switch chip may forward its frames without the kernel seeing them", p.Name).fix("take it out of the bridge, or confine it on the switch")
		}
	}
	r.okIfNoFindings(check, "no offload interferes with calls")
}

func (f Facts) qdiscs(r *Report) {
	const check = "qdiscs"
	for _, p := range f.Ports {
		name := shell.Quote(p.Name)
		if p.Queue == node.FIFOQueue {
			remedy := strings.Replace(p.Remedy, " dev "+p.Name+" ", " dev "+name+" ", 1)
			finding := r.add(check, faultIf(strings.Contains(remedy, "DROPS")), "%s has a queue that ignores priority, so calls suffer when it is full", p.Name)
			if command, is := strings.CutPrefix(remedy, "run `"); is {
				finding.run("%s", strings.TrimSuffix(command, "`"))
			} else {
				finding.fix("%s", remedy)
			}
		}
		if p.Unmarked {
			r.add(check, Warning, "%s sends no 802.1p priority, so switches do not put calls first", p.Name).
				run("ip link set dev %s type vlan egress-qos-map %d:%d", name, ether.LinuxPriority(f.Config.Priority), f.Config.Priority)
		}
	}
	r.okIfNoFindings(check, "no queue holds calls behind other traffic")
}

func (f Facts) isolation(r *Report) {
	const check = "isolation"
	var isolated []string
	for _, p := range f.Ports {
		switch state := f.Isolation[p.Name]; {
		case state == hostapd.Isolated:
			isolated = append(isolated, p.Name)
		case state == hostapd.NotIsolated:
			harm := "one station can pose as the emergency network to another"
			if p.Confined {
				harm = "emergency_only cannot confine them"
			}
			r.add(check, faultIf(p.Confined), "stations on %s reach each other inside the driver, so %s", p.Name, harm).
				fix("set ap_isolate=1 for %s in hostapd's file (isolate '1' on OpenWrt), and restart hostapd", p.Name)
		case state == hostapd.Unreadable, p.Medium == chain.MediumWiFi:
			r.add(check, Skipped, "no hostapd configuration was found for %s", p.Name).fix("if it is an access point, " + asRoot + ", or name the file in hostapd.files")
		}
	}
	if len(isolated) > 0 {
		r.add(check, OK, "stations are isolated on %s", list(isolated))
	}
	r.okIfNoFindings(check, "no port is an access point")
}
