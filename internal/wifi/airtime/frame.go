package airtime

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/emsvc/emsvc/chain"
)

// Action is the kind of a QoS action frame.
type Action uint8

// The actions.
const (
	Request  Action = iota // ADDTS Request
	Response               // ADDTS Response
	Delete                 // DELTS
)

// Code is a response's status, or the reason for a deletion.
type Code uint16

// The codes in use.
const (
	Granted  Code = 0
	Declined Code = 37
	Invalid  Code = 38

	NoBandwidth Code = 33
	Finished    Code = 37
	TimedOut    Code = 39
)

const (
	// Category is the first byte of a QoS action frame's body. The equivalent WMM frames have 17, and hostapd handles
	// them.
	Category = 1

	actionFrame, hasHTControl = 0xD0, 0x80
	headerSize, tspecSize     = 24, 55

	tspecElement, delayElement, expeditedElement = 13, 43, 109
)

// Frame is a QoS action frame. A deletion has no token, and of Spec only the Info.
type Frame struct {
	To, From, BSSID chain.MAC
	Action          Action
	Token           uint8
	Code            Code
	Spec            TSPEC
	Precedence      Precedence // of a request
}

// Encode returns the frame with its header, and no checksum.
func (f Frame) Encode() []byte {
	b := slices.Concat([]byte{actionFrame, 0, 0, 0}, f.To[:], f.From[:], f.BSSID[:], []byte{0, 0, Category, byte(f.Action)})
	if f.Action == Delete {
		return binary.LittleEndian.AppendUint16(append(b, f.Spec.Info[:]...), uint16(f.Code))
	}
	b = append(b, f.Token)
	if f.Action == Response {
		b = append(binary.LittleEndian.AppendUint16(b, uint16(f.Code)), delayElement, 4, 0, 0, 0, 0)
	}
	b, _ = binary.Append(append(b, tspecElement, tspecSize), binary.LittleEndian, f.Spec) // its size is fixed
	if f.Precedence != Routine {
		b = append(b, expeditedElement, 1, byte(f.Precedence))
	}
	return b
}

var errMalformed = errors.New("not a well-formed ADDTS or DELTS frame")

// Decode reads a frame, and skips the elements that it does not know.
func Decode(b []byte) (Frame, error) {
	start := headerSize
	if len(b) > 1 && b[1]&hasHTControl != 0 {
		start += 4
	}
	if len(b) < start+3 || b[0] != actionFrame || b[start] != Category {
		return Frame{}, errMalformed
	}
	f := Frame{To: chain.MAC(b[4:]), From: chain.MAC(b[10:]), BSSID: chain.MAC(b[16:]), Action: Action(b[start+1])}
	switch body := b[start+2:]; {
	case f.Action == Request:
		f.Token = body[0]
		return f.withElements(body[1:])
	case f.Action == Response && len(body) >= 3:
		f.Token, f.Code = body[0], Code(binary.LittleEndian.Uint16(body[1:]))
		return f.withElements(body[3:])
	case f.Action == Delete && len(body) >= 5:
		f.Spec.Info, f.Code = Info(body), Code(binary.LittleEndian.Uint16(body[3:]))
		return f, nil
	}
	return Frame{}, errMalformed
}

func (f Frame) withElements(b []byte) (Frame, error) {
	specs := 0
	for len(b) >= 2 && len(b) >= 2+int(b[1]) {
		id, value := b[0], b[2:2+int(b[1])]
		b = b[2+len(value):]
		switch {
		case id == tspecElement:
			if _, err := binary.Decode(value, binary.LittleEndian, &f.Spec); err != nil {
				return Frame{}, errMalformed
			}
			specs++
		case id == expeditedElement && len(value) == 0:
			return Frame{}, errMalformed
		case id == expeditedElement && Precedence(value[0]).rank() > 0:
			f.Precedence = Precedence(value[0])
		}
	}
	if len(b) > 0 || specs != 1 {
		return Frame{}, errMalformed
	}
	return f, nil
}
