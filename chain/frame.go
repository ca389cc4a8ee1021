package chain

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// The fixed values and limits of the format.
const (
	// Ethertype is the default, IEEE's first local experimental one.
	Ethertype = 0x88B5

	HeaderSize = 16
	HopSize    = 48
	MaxHops    = 16
	MaxPayload = 480
	// MaxFrame is the largest size of a frame after the Ethertype. It fits a link with an MTU of 1280.
	MaxFrame = HeaderSize + MaxHops*HopSize + MaxPayload

	subtype = 0x45
	version = 1
)

// Kind says which way a frame travels.
type Kind uint8

// The kinds of frame.
const (
	Up   Kind = 1 // towards the PONA; each node pushes its hop
	Down Kind = 2 // towards a terminal; each node pops its hop
	Link Kind = 3 // to the next node and no further
)

// FlagAdmitted says, on a down frame, that the PONA has admitted the connection.
const FlagAdmitted = 0x01

// Mark is a one-byte identifier that tells the PONAs of a site apart. Zero means none.
type Mark uint8

// MarkOf returns a PONA's mark.
func MarkOf(pona MAC) Mark {
	sum := 0
	for _, b := range pona {
		sum += int(b)
	}
	return Mark(1 + sum%255)
}

// ConnectionID identifies one terminal's connection to the PONA.
type ConnectionID uint64

func (id ConnectionID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// The errors of decoding and encoding a frame.
var (
	ErrForeign   = errors.New("not an EmSvc frame")
	ErrTruncated = errors.New("truncated frame")
	ErrOversized = errors.New("oversized frame")
	ErrVersion   = errors.New("unknown frame version")
	ErrKind      = errors.New("unknown frame kind")
)

// Frame is everything after the Ethertype.
type Frame struct {
	Kind       Kind
	Flags      uint8
	Avoid      Mark // on an up frame: a PONA that relays should bypass if they have a detour
	Connection ConnectionID
	Chain      Chain
	Payload    []byte
}

// Decode reads a frame and ignores any padding after it. The frame's chain and
// payload point into b.
func Decode(b []byte) (Frame, error) {
	switch {
	case len(b) > 0 && b[0] != subtype:
		return Frame{}, ErrForeign
	case len(b) < HeaderSize:
		return Frame{}, ErrTruncated
	case b[1] != version:
		return Frame{}, ErrVersion
	case Kind(b[2]) < Up || Kind(b[2]) > Link:
		return Frame{}, ErrKind
	}
	hops, length := int(b[3]), int(binary.BigEndian.Uint16(b[6:]))
	if hops > MaxHops || length > MaxPayload {
		return Frame{}, ErrOversized
	}
	payload := HeaderSize + hops*HopSize
	end := payload + length
	if len(b) < end {
		return Frame{}, ErrTruncated
	}
	return Frame{
		Kind:       Kind(b[2]),
		Flags:      b[4],
		Avoid:      Mark(b[5]),
		Connection: ConnectionID(binary.BigEndian.Uint64(b[8:])),
		Chain:      b[HeaderSize:payload:payload],
		Payload:    b[payload:end:end],
	}, nil
}

// AppendBinary appends the frame to b.
func (f Frame) AppendBinary(b []byte) ([]byte, error) {
	switch {
	case f.Kind < Up || f.Kind > Link:
		return b, ErrKind
	case len(f.Chain)%HopSize != 0:
		return b, ErrTruncated
	case f.Chain.Len() > MaxHops || len(f.Payload) > MaxPayload:
		return b, ErrOversized
	}
	b = append(b, subtype, version, byte(f.Kind), byte(f.Chain.Len()), f.Flags, byte(f.Avoid))
	b = binary.BigEndian.AppendUint16(b, uint16(len(f.Payload)))
	b = binary.BigEndian.AppendUint64(b, uint64(f.Connection))
	b = append(b, f.Chain...)
	return append(b, f.Payload...), nil
}
