package ports

import (
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/internal/sys/ether"
)

// Owner names the node that a gateway's TAP device is a port of. Only one node on a machine may have that port.
// The owner is stored as the device's alias, which lasts as long as the datapath that is attached to the device.
type Owner string

const (
	relayOwner = "port of the relay at "
	ponaOwner  = "port of the PONA at "
	maxAlias   = 255 // IFALIASZ, less the NUL
)

// RelayOwner names the relay that has its pins in pinDir.
func RelayOwner(pinDir string) Owner { return truncated(relayOwner + pinDir) }

// PONAOwner names the PONA that has its pins in pinDir.
func PONAOwner(pinDir string) Owner { return truncated(ponaOwner + pinDir) }

func truncated(alias string) Owner { return Owner(alias[:min(len(alias), maxAlias)]) }

// claimGateway reports whether a gateway's TAP device is this node's, and takes the device if it is free.
// A relay also takes it from a PONA, because phones are connected to relays.
// If two nodes take it at once, the kernel's notification makes the loser scan again.
func (m Manager) claimGateway(device Port, self Owner) bool {
	takesOver := strings.HasPrefix(string(self), relayOwner) && strings.HasPrefix(device.alias, ponaOwner)
	if device.alias != "" && !takesOver {
		return Owner(device.alias) == self
	}
	if err := m.Kernel.SetAlias(device.Index, string(self)); err != nil {
		m.Log.Warn("another node on this machine may take the gateway's calls too", "error", err)
	}
	return true
}

// RemoveGateway deletes a gateway's TAP device, unless a node other than the one at pinDir has taken it.
// A gateway that is running creates a new device.
func RemoveGateway(kernel Kernel, pinDir string, ifindex int) error {
	links, _ := kernel.Links() // If the alias cannot be read, the device counts as ours.
	taken := slices.ContainsFunc(links, func(link netlink.Link) bool {
		owner := Owner(link.Attrs().Alias)
		return link.Attrs().Name == ether.GatewayTAP && owner != "" && owner != RelayOwner(pinDir) && owner != PONAOwner(pinDir)
	})
	if taken {
		return nil
	}
	return kernel.RemoveTAP(ifindex)
}
