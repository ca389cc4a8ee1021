package placedb

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"math"

	"github.com/emsvc/emsvc/location"
)

// Packed is a validated location in a compact form, which takes a tenth of the memory and can be compared with ==. The
// empty string is the unknown location.
//
// The first byte has a bit for each of latitude, longitude, altitude and radius. The numbers that are present follow as
// float64, and then the address in its binary form. The position of that binary form is not used, because it rounds
// what the operator wrote.
type Packed string

// positionSize is what precedes the address in [location.Location.AppendBinary].
const positionSize = len(location.LCI{}) + 4

var errDamaged = errors.New("a record is damaged")

// Pack returns the compact form of a location. It returns a [*location.FieldError] for a location that could not be
// sent to a PSAP.
func Pack(l location.Location) (Packed, error) {
	if err := (location.Location{Position: l.Position}).Check(); err != nil || l.IsZero() {
		return "", err
	}
	address, err := location.Location{Civic: l.Civic}.AppendBinary(make([]byte, 0, 256))
	if err != nil {
		return "", err
	}
	numbers := [...]*float64{l.Latitude, l.Longitude, l.Altitude, nil}
	if l.Radius != 0 {
		numbers[3] = &l.Radius
	}
	b := make([]byte, 1, 256)
	for i, number := range numbers {
		if number != nil {
			b[0] |= 1 << i
			b = binary.BigEndian.AppendUint64(b, math.Float64bits(*number))
		}
	}
	return Packed(append(b, address[positionSize:]...)), nil
}

// Unpack returns the location. It fails only if the value comes from a damaged file.
func (p Packed) Unpack() (l location.Location, err error) {
	if p == "" {
		return l, nil
	}
	var numbers [4]*float64
	rest := p[1:]
	for i := range numbers {
		if p[0]&(1<<i) == 0 {
			continue
		} else if len(rest) < 8 {
			return l, errDamaged
		}
		numbers[i] = new(math.Float64frombits(binary.BigEndian.Uint64([]byte(rest[:8]))))
		rest = rest[8:]
	}
	if l.UnmarshalBinary(append(make([]byte, positionSize, 256), rest...)) != nil {
		return l, errDamaged
	}
	l.Latitude, l.Longitude, l.Altitude = numbers[0], numbers[1], numbers[2]
	if numbers[3] != nil {
		l.Radius = *numbers[3]
	}
	return l, nil
}

// locationID is a hash of a location. Records refer to their location by it, so that each location is stored once.
type locationID [12]byte

func (p Packed) id() locationID {
	sum := sha256.Sum256([]byte(p))
	return locationID(sum[:])
}
