package node

import (
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/internal/sys/ether"
)

// A gateway's TAP device is a port of one node only. Its alias says which, and lasts as long as the datapath on it.
const (
	heldByRelay = "port of the relay at "
	heldByPONA  = "port of the PONA at "
)

func gatewayAlias(holder, pinDir string) string {
	const longest = 255 // IFALIASZ, less the NUL
	alias := holder + pinDir
	return alias[:min(len(alias), longest)]
}

// holdGateway reports whether the device is ours, and takes it if it is free. A relay also takes it from
// a PONA, since phones plug into relays. If two take it at once, the kernel's notification tells the loser.
func (n *Node) holdGateway(device netInterface) bool {
	ours, yields := gatewayAlias(heldByPONA, n.config.PinDir), false
	if n.secret == nil {
		ours, yields = gatewayAlias(heldByRelay, n.config.PinDir), strings.HasPrefix(device.alias, heldByPONA)
	}
	if device.alias != "" && !yields {
		return device.alias == ours
	}
	if err := netlink.LinkSetAlias(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: device.index}}, ours); err != nil {
		n.log.Warn("another node on this machine may take the gateway's calls too", "error", err)
	}
	return true
}

// removeGateway deletes the device, unless another node has taken it. A gateway that is running makes a new one.
func removeGateway(pinDir string, ifindex int) error {
	if link, err := netlink.LinkByName(ether.GatewayTAP); err == nil {
		if alias := link.Attrs().Alias; alias != "" && alias != gatewayAlias(heldByRelay, pinDir) && alias != gatewayAlias(heldByPONA, pinDir) {
			return nil
		}
	}
	return removeTAP(ifindex)
}
