package connection

import (
	"encoding/binary"

	"golang.org/x/crypto/cryptobyte"

	"github.com/emsvc/emsvc/internal/wifi/anqp"
	"github.com/emsvc/emsvc/location"
)

// The messages about what a site offers.
const (
	AskServices Type = 16 // up
	Services    Type = 17 // down, in answer, or unasked to a relay's daemon: Directory
)

const (
	fieldANQP = iota + 22
	fieldReachable
	fieldRadio
)

// Directory is what a site offers at one place.
type Directory struct {
	// Info has the numbers, the service table, and the NAI with its credentials.
	Info anqp.Info
	// Reachable says that the PONA has a way to some PSAP.
	Reachable bool
	// Radios tells a relay where the PONA has its radio ports.
	Radios []Radio
}

// Radio is where one port is.
type Radio struct {
	Port     uint16
	Location location.Location
}

// encode leaves out a part that cannot be encoded: the others still help.
func (d *Directory) encode(field func(tag byte, present bool, value []byte)) {
	if d == nil {
		return
	}
	const table = anqp.DefaultTableID
	for _, id := range []anqp.ID{anqp.CallNumbers, anqp.EmergencyNAI, table, table + 1} {
		payload, _ := d.Info.Encode(id, table)
		field(fieldANQP, len(payload) > 0, append(binary.BigEndian.AppendUint16(nil, uint16(id)), payload...))
	}
	field(fieldReachable, true, []byte{map[bool]byte{true: 1}[d.Reachable]})
	for _, radio := range d.Radios {
		value, err := radio.Location.AppendBinary(binary.BigEndian.AppendUint16(nil, radio.Port))
		field(fieldRadio, err == nil, value)
	}
}

func (m *Message) decodeDirectory(tag uint8, value cryptobyte.String) {
	if m.Type != Services {
		return
	}
	if m.Directory == nil {
		m.Directory = new(Directory)
	}
	var (
		number uint16
		place  location.Location
	)
	switch d := m.Directory; {
	case tag == fieldReachable:
		d.Reachable = len(value) > 0 && value[0] == 1
	case !value.ReadUint16(&number):
	case tag == fieldRadio && place.UnmarshalBinary(value) == nil:
		d.Radios = append(d.Radios, Radio{number, place})
	case tag == fieldANQP:
		info := d.Info
		if info.Decode(anqp.ID(number), anqp.DefaultTableID, value) == nil && info.Location.IsZero() && info.AlertURI == "" {
			d.Info = info
		}
	}
}
