// Package ports does a node's work on network interfaces: it finds the interfaces that the configuration makes ports,
// assesses their drivers and qdiscs, and attaches the datapath to them.
//
// Nearly all of that work takes the kernel's RTNL lock, which another process can hold for seconds. A node's event loop
// therefore does none of it. The loop sends a [Request] to the goroutine of [Manager.Run], and later receives a [Result].
// The package keeps no state between requests, and takes no lock.
package ports

import (
	"path"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
)

// Settings are the part of a node's configuration that concerns interfaces. Their functions are called
// from the manager's goroutine, so they must read nothing that changes.
type Settings struct {
	Patterns  []string // interface names, or patterns for them; a bridge's name stands for its ports
	Priority  uint8
	Ethertype uint16
	Owner     Owner
	// Port returns the settings of one interface.
	Port func(name string) PortSettings
	// Confinement returns what is emergency-only on one interface. It is nil if nothing is, on any interface.
	Confinement func(name string) Confinement
}

// PortSettings are the settings that may differ from port to port.
type PortSettings struct {
	Medium     *chain.Medium // nil to detect the medium
	XDP        bool
	VLANs      []uint16
	UplinkVLAN uint16 // of a static uplink on this port, or 0
}

// Port is an interface that the configuration makes a port, as one scan found it.
type Port struct {
	Name     string
	Index    int
	Kind     string // the link type, such as "veth"
	Hardware chain.MAC
	Medium   chain.Medium
	MTU      int
	VLANs    []uint16 // those that the kernel has configured on the interface
	Queue    Queue

	Enabled        bool // administratively up
	Carrier        bool
	SharesAddress  bool // a bridge or another port has the same MAC address
	HardwareSwitch bool // a bridge port for which a switch chip may forward
	Unmarked       bool // a VLAN interface that maps our priority to no 802.1p value

	WantsXDP      bool     // the configuration asks for the XDP hook
	StripsTags    bool     // XDP may be shown a tagged frame without its VLAN tag
	FilteredVLANs []uint16 // VLANs that are configured, but that the NIC drops
	Attached      bool     // the datapath's tc program is on the interface
	Confined      bool     // the whole port is emergency-only

	alias       string
	promiscuous bool
	redirect    redirectSupport
}

// redirectSupport says whether an XDP redirect to a port arrives.
type redirectSupport int

const (
	redirectUnsupported redirectSupport = iota
	redirectSupported
	redirectUnreported // Before Linux 6.3, drivers do not report it.
)

// TakesXDP reports whether the datapath may redirect frames to the port with XDP.
// The argument says whether the port itself runs the XDP program.
func (p Port) TakesXDP(runsXDP bool) bool {
	if p.Queue.Managed {
		return false
	}
	if p.redirect == redirectUnreported {
		// A NIC that runs XDP can also transmit it, but a veth depends on its peer.
		return runsXDP && p.Kind != "veth"
	}
	return p.redirect == redirectSupported
}

// Confinement is what is emergency-only on an interface, and what else may cross it.
type Confinement struct {
	bpf.Confinement
	VLANs []uint16 // 0 stands for the whole interface
}

// Matches reports whether an interface's name matches a pattern. A malformed pattern matches nothing.
func Matches(pattern, name string) bool {
	matched, _ := path.Match(pattern, name)
	return matched
}

// MatchesAny reports whether an interface's name matches one of the patterns.
func MatchesAny(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return Matches(pattern, name) })
}

// IsPattern reports whether a name has wildcards.
func IsPattern(name string) bool { return strings.ContainsAny(name, "*?[") }
