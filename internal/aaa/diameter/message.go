// Package diameter makes the PONA a Diameter node. It is a gateway from Diameter EAP to RADIUS (RFC 4072), and an
// application function that asks a policy server for a call's priority over Rx (3GPP TS 29.214).
//
// Each peer's link is a task, which owns the connection and its goroutines. Any goroutine may send a request on a link that is up.
package diameter

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"
	"github.com/fiorix/go-diameter/v4/diam/datatype"
	"github.com/fiorix/go-diameter/v4/diam/dict"
)

// These are the application IDs, and the codes and vendor IDs that the library does not define.
const (
	EAP        = 5
	Rx         = 16777236
	CommandEAP = 268

	EAPPayload          = 462
	eapReissuedPayload  = 463
	EAPMasterSessionKey = 464
	AuthorizationStatus = 82 // WiMAX's

	TGPP, etsi = 10415, 13019
)

const maxMessage = 64 << 10

// untyped is a dictionary that leaves every AVP as bytes, so that an AVP that the PONA does not use cannot make a message fail to parse.
var untyped = func() *dict.Parser {
	p, _ := dict.NewParser() // It can fail only when it is given files.
	p.Strict = false
	return p
}()

var errMalformed = errors.New("malformed Diameter message")

// Message is a request or an answer.
type Message struct{ *diam.Message }

// Read reads one message. It checks the length first, because the library would accept up to 16 MB.
func Read(from io.Reader) (Message, error) {
	var start [4]byte
	if _, err := io.ReadFull(from, start[:]); err != nil {
		return Message{}, err
	}
	size := binary.BigEndian.Uint32(start[:]) & 0xFFFFFF
	if start[0] != 1 || size < diam.HeaderLength || size > maxMessage {
		return Message{}, fmt.Errorf("%w: version %d, %d bytes", errMalformed, start[0], size)
	}
	wire := slices.Concat(start[:], make([]byte, size-4))
	if _, err := io.ReadFull(from, wire[4:]); err != nil {
		return Message{}, err
	}
	m, err := diam.ReadMessage(bytes.NewReader(wire), untyped)
	if err == nil {
		err = m.DecodeErr
	}
	if err != nil {
		return Message{}, fmt.Errorf("%w: %w", errMalformed, err)
	}
	return Message{m}, nil
}

// IsRequest reports whether the message is a request, and not an answer.
func (m Message) IsRequest() bool { return m.Header.CommandFlags&diam.RequestFlag != 0 }

// Is reports whether the message is the given command of the given application.
func (m Message) Is(application, command uint32) bool {
	return m.Header.ApplicationID == application && m.Header.CommandCode == command
}

// Find returns the value of the first AVP with a vendor and code. Vendor zero is the IETF.
func (m Message) Find(vendor, code uint32) (value []byte, found bool) {
	for _, a := range m.AVP {
		if a.Code == code && a.VendorID == vendor {
			return a.Data.Serialize(), true
		}
	}
	return nil, false
}

// Text returns the value of an IETF AVP as a string, or "" if it is absent.
func (m Message) Text(code uint32) string {
	value, _ := m.Find(0, code)
	return string(value)
}

// Result returns the Result-Code, or zero.
func (m Message) Result() uint32 {
	if value, _ := m.Find(0, avp.ResultCode); len(value) == 4 {
		return binary.BigEndian.Uint32(value)
	}
	return 0
}

// With adds AVPs to the message, and returns the same message.
func (m Message) With(avps ...*diam.AVP) Message {
	for _, a := range avps {
		m.AddAVP(a)
	}
	return m
}

// Octets makes an AVP of any string type.
func Octets[T string | []byte](code uint32, value T) *diam.AVP {
	return diam.NewAVP(code, avp.Mbit, 0, datatype.OctetString(value))
}

// Number makes an Unsigned32 or an Enumerated.
func Number(code, value uint32) *diam.AVP {
	return diam.NewAVP(code, avp.Mbit, 0, datatype.Unsigned32(value))
}

func group(code uint32, members ...*diam.AVP) *diam.AVP {
	return diam.NewAVP(code, avp.Mbit, 0, &diam.GroupedAVP{AVP: members})
}

func withVendor(vendor uint32, a *diam.AVP) *diam.AVP {
	return diam.NewAVP(a.Code, a.Flags|avp.Vbit, vendor, a.Data)
}

// optional clears the mandatory bit, so that a peer that does not know the AVP ignores it.
func optional(a *diam.AVP) *diam.AVP {
	return diam.NewAVP(a.Code, a.Flags&^avp.Mbit, a.VendorID, a.Data)
}
