package anqp

import "errors"

// The elements of beacons and probe responses that concern emergency service.
const (
	interworkingElement = 107
	AlertElement        = 112 // Emergency Alert Identifier
)

var errTruncated = errors.New("cut short")

// Element is an information element of a management frame. Its body is at most 255 bytes.
type Element struct {
	ID   uint8
	Body []byte
}

// Append appends the element with its id and length.
func (e Element) Append(b []byte) []byte {
	return append(append(b, e.ID, byte(len(e.Body))), e.Body...)
}

// ParseElements splits a sequence of elements. With an error, it returns the elements before the malformed one.
func ParseElements(b []byte) (elements []Element, err error) {
	for len(b) > 0 {
		body, rest, ok := cut(b[1:])
		if !ok {
			return elements, errTruncated
		}
		elements, b = append(elements, Element{b[0], body}), rest
	}
	return elements, nil
}

// cut splits a field that is prefixed by a length byte from the start of b.
func cut(b []byte) (field, rest []byte, ok bool) {
	if len(b) == 0 || len(b) <= int(b[0]) {
		return nil, nil, false
	}
	return b[1:][:b[0]], b[1:][b[0]:], true
}

// NetworkType is the access network type of the Interworking element.
type NetworkType uint8

// EmergencyOnly is the type of a network that offers nothing else.
const EmergencyOnly NetworkType = 5

const (
	typeMask    = 0x0f
	internetBit = 0x10
	esrBit      = 0x40
	uesaBit     = 0x80
)

// Interworking is the first byte of the Interworking element.
type Interworking struct {
	Type     NetworkType
	Internet bool
	// Reachable (ESR) says that emergency services can be reached through the network.
	Reachable bool
	// Unauthenticated (UESA) says that a station without credentials can reach them.
	Unauthenticated bool
}

// Element returns the Interworking element, without a venue or a HESSID.
func (i Interworking) Element() Element {
	options := byte(i.Type & typeMask)
	if i.Internet {
		options |= internetBit
	}
	if i.Reachable {
		options |= esrBit
	}
	if i.Unauthenticated {
		options |= uesaBit
	}
	return Element{interworkingElement, []byte{options}}
}

// FindInterworking picks the Interworking element out of a beacon's elements.
func FindInterworking(elements []Element) (i Interworking, found bool) {
	for _, e := range elements {
		if e.ID == interworkingElement && len(e.Body) > 0 {
			o := e.Body[0]
			return Interworking{NetworkType(o & typeMask), o&internetBit != 0, o&esrBit != 0, o&uesaBit != 0}, true
		}
	}
	return i, false
}
