package ether

import (
	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/chain"
)

// Is reports whether an interface carries Ethernet frames.
func Is(link netlink.Link) bool {
	return link.Attrs().EncapType == "ether" && len(link.Attrs().HardwareAddr) == len(chain.MAC{})
}

// Parent returns the interface that a VLAN or a macvlan is stacked on, or nil. all maps indexes to interfaces.
func Parent(link netlink.Link, all map[int]netlink.Link) netlink.Link {
	if kind := link.Type(); link.Attrs().NetNsID < 0 && (kind == "vlan" || kind == "macvlan") {
		return all[link.Attrs().ParentIndex]
	}
	return nil
}
