// Package dissect decodes the unencrypted parts of one EmSvc frame for display. It uses the daemons' own decoders, and
// is small enough to link into a relay.
package dissect

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

// Frame describes a frame. For a malformed frame, it holds what could be decoded.
type Frame struct {
	Kind       string `json:"kind,omitempty"`       // up, down or link
	Connection string `json:"connection,omitempty"` // in hexadecimal
	Admitted   bool   `json:"admitted,omitempty"`
	Avoid      uint8  `json:"avoid,omitempty"` // the mark of a PONA that relays must avoid
	Length     int    `json:"length"`          // of the payload
	Hops       []Hop  `json:"hops,omitempty"`  // newest first
	Message    string `json:"message,omitempty"`
	Fields     Fields `json:"fields,omitempty"`
	// Malformed is why a node, a PONA or a terminal would drop it.
	Malformed string `json:"malformed,omitempty"`
}

// Hop is one node's entry.
type Hop struct {
	Node      chain.MAC         `json:"node"`
	Port      uint16            `json:"port"`
	Position  location.Position `json:"position,omitzero"`
	Medium    string            `json:"medium"`
	KeyNumber uint8             `json:"key_number"`
	Digest    string            `json:"digest"`
	Source    chain.MAC         `json:"source"`
	Edge      bool              `json:"edge"`
	Gateway   bool              `json:"gateway"`
	VLAN      uint16            `json:"vlan"`
	Tag       string            `json:"tag"`

	// A caller that has the site's keys and location database fills in these fields.
	Check    string `json:"check,omitempty"`
	NodeName string `json:"node_name,omitempty"`
	PortName string `json:"port_name,omitempty"`
	Place    string `json:"place,omitempty"`
}

var kinds = map[chain.Kind]string{chain.Up: "up", chain.Down: "down", chain.Link: "link"}

// Bytes describes what follows the Ethertype.
func Bytes(b []byte) Frame {
	f, err := chain.Decode(b)
	switch {
	case err == nil:
		return Of(f)
	case errors.Is(err, chain.ErrForeign):
		return Frame{Malformed: fmt.Sprintf("subtype %#02x is another protocol's", b[0])}
	case len(b) < chain.HeaderSize:
		return Frame{Malformed: fmt.Sprintf("%d bytes are too few for a header", len(b))}
	case errors.Is(err, chain.ErrVersion):
		return Frame{Malformed: fmt.Sprintf("version %d is unknown", b[1])}
	}
	hops, length := int(b[3]), int(binary.BigEndian.Uint16(b[6:]))
	d := Frame{Kind: kinds[chain.Kind(b[2])], Connection: fmt.Sprintf("%x", b[8:chain.HeaderSize]), Admitted: b[4]&chain.FlagAdmitted != 0, Avoid: b[5], Length: length}
	switch {
	case errors.Is(err, chain.ErrKind):
		d.Malformed = fmt.Sprintf("kind %d is unknown", b[2])
	case hops > chain.MaxHops:
		d.Malformed = fmt.Sprintf("%d hops are more than %d", hops, chain.MaxHops)
	case length > chain.MaxPayload:
		d.Malformed = fmt.Sprintf("a payload of %d bytes is more than %d", length, chain.MaxPayload)
	default:
		d.Malformed = fmt.Sprintf("it has %d bytes, and its header says %d", len(b), chain.HeaderSize+hops*chain.HopSize+length)
		d.Hops = hopsOf(b[chain.HeaderSize:min(len(b), chain.HeaderSize+hops*chain.HopSize)])
	}
	return d
}

// Of describes a frame that has been decoded.
func Of(f chain.Frame) Frame {
	d := Frame{Kind: kinds[f.Kind], Connection: f.Connection.String(), Admitted: f.Flags&chain.FlagAdmitted != 0, Avoid: uint8(f.Avoid), Length: len(f.Payload), Hops: hopsOf(f.Chain)}
	switch {
	case len(f.Payload) == 0:
		d.Malformed = "it has no payload"
	case f.Kind == chain.Link:
		d.readLink(f)
	default:
		d.readSealed(f)
	}
	return d
}

func hopsOf(c chain.Chain) (hops []Hop) {
	const arrivalAt, gatewayBit = 38, 0x40 // Only the datapath reads this bit, so chain.Hop lacks it.
	for i := range c.Len() {
		h := c.Hop(i)
		hops = append(hops, Hop{
			Node: h.Node, Port: h.Port, Position: location.LCI(h.Position).Position(), Medium: h.Medium.String(), KeyNumber: h.KeyNumber,
			Digest: fmt.Sprintf("%08x", h.Digest), Source: h.Source, Edge: h.Edge, Gateway: c[i*chain.HopSize+arrivalAt]&gatewayBit != 0,
			VLAN: h.VLAN, Tag: fmt.Sprintf("%x", h.Tag),
		})
	}
	return hops
}
