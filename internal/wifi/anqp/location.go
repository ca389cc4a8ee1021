package anqp

import (
	"errors"
	"fmt"

	"github.com/emsvc/emsvc/location"
)

const (
	lciSubelement   = 0
	civicSubelement = 0
	civicType       = 0 // RFC 4776
)

// lciField gives a field's offset in both encodings, in bits from the first bit sent, and its width. RFC 6225 sends
// each field's most significant bit first, and 802.11 its least significant.
type lciField struct{ rfc, ieee, bits int }

var lciFields = [...]lciField{
	{0, 0, 6}, {6, 6, 34}, // latitude, after its uncertainty
	{40, 40, 6}, {46, 46, 34}, // longitude
	{80, 80, 4}, {84, 84, 6}, {90, 90, 30}, // altitude, after its type and uncertainty
	{125, 120, 3}, // datum
	{120, 126, 2}, // version
}

// eachLCIBit calls pair for every bit of an LCI, with the bit's byte index and shift in both encodings.
func eachLCIBit(pair func(rfcByte, rfcShift, ieeeByte, ieeeShift int)) {
	for _, f := range lciFields {
		for n := range f.bits {
			rfc, ieee := f.rfc+f.bits-1-n, f.ieee+n
			pair(rfc/8, 7-rfc%8, ieee/8, ieee%8)
		}
	}
}

func toIEEE(rfc location.LCI) (ieee [16]byte) {
	eachLCIBit(func(r, rShift, i, iShift int) { ieee[i] |= rfc[r] >> rShift & 1 << iShift })
	return ieee
}

func fromIEEE(ieee [16]byte) (rfc location.LCI) {
	eachLCIBit(func(r, rShift, i, iShift int) { rfc[r] |= ieee[i] >> iShift & 1 << rShift })
	return rfc
}

func encodePosition(p location.Position) []byte {
	if !p.Known() {
		return Element{ID: lciSubelement}.Append(nil)
	}
	lci := toIEEE(p.LCI())
	return Element{lciSubelement, lci[:]}.Append(nil)
}

func parsePosition(b []byte) (p location.Position, err error) {
	lci, err := firstSubelement(b, lciSubelement)
	if len(lci) == 0 {
		return p, err
	}
	if len(lci) != len(location.LCI{}) {
		return p, fmt.Errorf("an LCI of %d bytes", len(lci))
	}
	l, problem := fromIEEE([16]byte(lci)).Location()
	if l.Known() {
		return l.Position, nil
	}
	return p, problem
}

func encodeCivic(c location.Civic) ([]byte, error) {
	if err := (location.Location{Civic: c}).Check(); err != nil {
		return nil, err
	}
	return Element{civicSubelement, location.EncodeCivic(c, MaxText)}.Append([]byte{civicType}), nil
}

func parseCivic(b []byte) (c location.Civic, err error) {
	if len(b) == 0 {
		return c, nil
	}
	if b[0] != civicType {
		return c, errors.New("the address is in a vendor's format")
	}
	address, err := firstSubelement(b[1:], civicSubelement)
	if len(address) == 0 {
		return c, err
	}
	return location.DecodeCivic(address)
}

// firstSubelement returns the body of the first subelement, which must have the given ID. Later subelements only add
// detail, and are ignored.
func firstSubelement(b []byte, id uint8) ([]byte, error) {
	subelements, err := ParseElements(b)
	if len(subelements) == 0 {
		return nil, err
	}
	if subelements[0].ID != id {
		return nil, fmt.Errorf("subelement %d comes first", subelements[0].ID)
	}
	return subelements[0].Body, nil
}
