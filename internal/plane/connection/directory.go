package connection

import (
	"encoding/binary"

	"golang.org/x/crypto/cryptobyte"

	"github.com/emsvc/emsvc/internal/wifi/anqp"
	"github.com/emsvc/emsvc/location"
)

// These messages carry the site's directory of emergency services.
const (
	AskServices Type = 16 // up
	Services    Type = 17 // down, as the reply, or unsolicited to a relay's daemon: Directory
)

const (
	fieldANQP = iota + 22
	fieldReachable
	fieldRadio
)

// Directory lists the emergency services that a site offers at one location.
type Directory struct {
	// Info has the numbers, the service table, and the NAI with its credentials.
	Info anqp.Info
	// Reachable says that the PONA has a working route to a PSAP.
	Reachable bool
	// Radios gives a relay the locations that the PONA has for its radio ports.
	Radios []Radio
}

// Radio is the location of one radio port.
type Radio struct {
	Port     uint16
	Location location.Location
}

// encode omits any part that cannot be encoded, because the other parts are still useful.
func (d *Directory) encode(field func(tag byte, present bool, value []byte)) {
	if d == nil {
		return
	}
	const table = anqp.DefaultTableID
	for _, id := range []anqp.ID{anqp.CallNumbers, anqp.EmergencyNAI, table, table + 1} {
		payload, _ := d.Info.Encode(id, table)
		field(fieldANQP, len(payload) > 0, append(binary.BigEndian.AppendUint16(nil, uint16(id)), payload...))
	}
	var reachable byte
	if d.Reachable {
		reachable = 1
	}
	field(fieldReachable, true, []byte{reachable})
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
