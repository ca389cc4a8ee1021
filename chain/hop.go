package chain

import "encoding/binary"

// Medium is the kind of link behind a port.
type Medium uint8

// The media.
const (
	MediumUnknown Medium = iota
	MediumEthernet
	MediumWiFi
	MediumWiMAX
	MediumMesh
	MediumTunnel
)

func (m Medium) String() string {
	names := [...]string{"unknown", "802.3", "802.11", "802.16", "mesh", "tunnel"}
	if int(m) >= len(names) {
		return names[MediumUnknown]
	}
	return names[m]
}

// Radio reports whether the medium is wireless, so that a sender is within the node's radio range.
func (m Medium) Radio() bool { return m == MediumWiFi || m == MediumWiMAX || m == MediumMesh }

// DaemonPort is the port number of a node's own daemon.
const DaemonPort = 0

// GatewayPort is the port number of the gateway for SIP phones that runs beside a node.
const GatewayPort = 0xFFFF

const (
	edgeBit  = 0x8000
	vlanMask = 0x0FFF
	tagAt    = 40
)

// Hop is one node's entry in a chain.
type Hop struct {
	Node      MAC
	Port      uint16   // where the frame came in; stable across reboots
	Position  [16]byte // the port's, as an RFC 6225 LCI; zeros if unknown
	Medium    Medium
	KeyNumber uint8
	Digest    uint32 // of the port's whole provisioned location
	Source    MAC    // the Ethernet source address of the frame as it was received
	Edge      bool   // the sender was not an authenticated neighbour
	VLAN      uint16
	Tag       Tag
}

// Bytes returns the hop in wire format.
func (h Hop) Bytes() (b [HopSize]byte) {
	copy(b[0:], h.Node[:])
	binary.BigEndian.PutUint16(b[6:], h.Port)
	copy(b[8:], h.Position[:])
	b[24], b[25] = byte(h.Medium), h.KeyNumber
	binary.BigEndian.PutUint32(b[28:], h.Digest)
	copy(b[32:], h.Source[:])
	arrival := h.VLAN & vlanMask
	if h.Edge {
		arrival |= edgeBit
	}
	binary.BigEndian.PutUint16(b[38:], arrival)
	copy(b[tagAt:], h.Tag[:])
	return b
}

func decodeHop(b []byte) Hop {
	arrival := binary.BigEndian.Uint16(b[38:])
	return Hop{
		Node:      MAC(b[0:6]),
		Port:      binary.BigEndian.Uint16(b[6:]),
		Position:  [16]byte(b[8:24]),
		Medium:    Medium(b[24]),
		KeyNumber: b[25],
		Digest:    binary.BigEndian.Uint32(b[28:]),
		Source:    MAC(b[32:38]),
		Edge:      arrival&edgeBit != 0,
		VLAN:      arrival & vlanMask,
		Tag:       Tag(b[tagAt:HopSize]),
	}
}
