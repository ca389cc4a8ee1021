// Package ether sends and receives EmSvc frames on Ethernet interfaces and TAP devices.
package ether

import (
	"encoding/binary"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
)

const (
	headerSize    = 14
	tagSize       = 4
	minSize       = 60
	priorityShift = 13
	// MaxSize is the longest frame, with its Ethernet header and a VLAN tag.
	MaxSize = headerSize + tagSize + chain.MaxFrame
)

// CheckType rejects a value that is an 802.3 length, or a well-known Ethertype whose traffic the datapath would
// intercept.
func CheckType(ethertype uint16) error {
	if ethertype < 0x0600 || slices.Contains([]uint16{0x0800, 0x0806, 0x8100, 0x86DD, 0x888E, 0x88A8, 0x88CC}, ethertype) {
		return fmt.Errorf("%#04x is not free for use; the default is %#04x", ethertype, chain.Ethertype)
	}
	return nil
}

// Frame is an EmSvc frame with its Ethernet header.
type Frame struct {
	Destination, Source chain.MAC
	VLAN                uint16 // 0 for untagged
	Priority            uint8  // from 0 to 7; on the wire only in a VLAN tag
	chain.Frame
}

// Append appends the frame, padded to Ethernet's minimum.
func (f Frame) Append(b []byte, ethertype uint16) ([]byte, error) {
	start := len(b)
	b = append(append(b, f.Destination[:]...), f.Source[:]...)
	if f.VLAN != 0 {
		b = binary.BigEndian.AppendUint16(b, unix.ETH_P_8021Q)
		b = binary.BigEndian.AppendUint16(b, uint16(f.Priority)<<priorityShift|f.VLAN)
	}
	b, err := f.AppendBinary(binary.BigEndian.AppendUint16(b, ethertype))
	return append(b, make([]byte, max(0, start+minSize-len(b)))...), err
}

// Decode reads a frame. Its chain and payload point into b.
func Decode(b []byte, ethertype uint16) (f Frame, err error) {
	if len(b) < headerSize {
		return f, chain.ErrTruncated
	}
	f.Destination, f.Source, b = chain.MAC(b), chain.MAC(b[6:]), b[12:]
	if len(b) >= tagSize+2 && binary.BigEndian.Uint16(b) == unix.ETH_P_8021Q {
		tci := binary.BigEndian.Uint16(b[2:])
		f.VLAN, f.Priority, b = tci&0x0FFF, uint8(tci>>priorityShift), b[tagSize:]
	}
	if binary.BigEndian.Uint16(b) != ethertype {
		return f, chain.ErrForeign
	}
	f.Frame, err = chain.Decode(b[2:])
	return f, err
}
