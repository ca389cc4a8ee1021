package ports

import "slices"

// stripsTags reports whether XDP on a port might be shown a tagged frame without its VLAN tag.
func stripsTags(kernel Kernel, p Port) bool {
	if p.Kind == "veth" {
		return true // That depends on the veth's peer, which may be in another namespace.
	}
	features, err := kernel.Features(p.Name)
	return err != nil || features["rx-vlan-hw-parse"]
}

// filteredVLANs returns the configured VLANs that a NIC drops because no interface has registered them.
func filteredVLANs(kernel Kernel, p Port, s PortSettings) []uint16 {
	unregistered := slices.DeleteFunc(append(slices.Clone(s.VLANs), s.UplinkVLAN), func(vlan uint16) bool {
		return vlan == 0 || slices.Contains(p.VLANs, vlan)
	})
	if len(unregistered) == 0 || p.promiscuous {
		return nil
	}
	features, err := kernel.Features(p.Name)
	if err != nil || !features["rx-vlan-filter"] {
		return nil
	}
	return unregistered
}

// findRedirectSupport notes which ports an XDP redirect can reach. Without a port that runs XDP, it asks nothing.
func findRedirectSupport(kernel Kernel, ports []Port) {
	if !slices.ContainsFunc(ports, func(p Port) bool { return p.WantsXDP }) {
		return
	}
	var ifindexes []int
	for _, p := range ports {
		if !p.Queue.Managed {
			ifindexes = append(ifindexes, p.Index)
		}
	}
	targets, err := kernel.XDPTargets(ifindexes)
	for i := range ports {
		if err != nil {
			ports[i].redirect = redirectUnreported
		} else if slices.Contains(targets, ports[i].Index) {
			ports[i].redirect = redirectSupported
		}
	}
}
