package connection

import (
	"strings"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

// Phone is a gateway's description of the SIP phone that is calling through it. Any field may be unknown.
type Phone struct {
	// Source is the address for per-caller limits: the phone's MAC as seen on the wire, or else a substitute.
	Source chain.MAC
	MAC    chain.MAC
	Name   string         // its number or extension, and its display name
	Place  location.Civic // its self-reported address
}

const (
	fieldPhoneSource = iota + 32
	fieldPhoneMAC
	fieldPhoneName
	fieldPhonePlace
)

// MaxPhoneName is how many bytes of [Phone.Name] are read.
const MaxPhoneName = 96

func (p Phone) encode(field func(tag byte, present bool, value []byte)) {
	field(fieldPhoneSource, p.Source != chain.MAC{}, p.Source[:])
	field(fieldPhoneMAC, p.MAC != chain.MAC{}, p.MAC[:])
	field(fieldPhoneName, p.Name != "", []byte(p.Name))
	if p.Place != (location.Civic{}) {
		place, err := location.Location{Civic: p.Place}.AppendBinary(nil)
		field(fieldPhonePlace, err == nil, place)
	}
}

func (p *Phone) decode(tag byte, value []byte) {
	var place location.Location
	switch isMAC := len(value) == len(chain.MAC{}); {
	case tag == fieldPhoneSource && isMAC:
		p.Source = chain.MAC(value)
	case tag == fieldPhoneMAC && isMAC:
		p.MAC = chain.MAC(value)
	case tag == fieldPhoneName:
		p.Name = strings.ToValidUTF8(string(value[:min(len(value), MaxPhoneName)]), "")
	case tag == fieldPhonePlace && place.UnmarshalBinary(value) == nil:
		p.Place = place.Civic
	}
}
