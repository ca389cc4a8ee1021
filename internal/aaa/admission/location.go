package admission

import (
	"cmp"
	"encoding/binary"
	"errors"
	"time"

	"github.com/emsvc/emsvc/location"
)

// The layout of Location-Information (RFC 5580 §4.2). Location-Data starts with the same index.
const (
	indexSize, codeAt, entityAt, expiryAt, informationSize = 2, 2, 3, 12, 20

	civicCode, geodeticCode = 0, 1
	ofDevice, ofNAS         = 0, 1
)

var errLocation = errors.New("not an RFC 5580 location")

// readLocation combines the RFC 5580 location attributes of one packet. It prefers the device's own location to its
// access point's. The location is usable even with a warning, which says that something was left out.
func readLocation(now time.Time, information, data [][]byte) (_ location.Location, warning error) {
	var locations [2]location.Location
	for _, about := range information {
		if len(about) < informationSize || about[entityAt] > ofNAS {
			warning = errLocation
			continue
		}
		if expired(now, binary.BigEndian.Uint32(about[expiryAt:])) {
			continue
		}
		for _, value := range data {
			if len(value) >= indexSize && [indexSize]byte(value) == [indexSize]byte(about) {
				warning = errors.Join(warning, addLocation(&locations[about[entityAt]], about[codeAt], value[indexSize:]))
			}
		}
	}
	if locations[ofDevice].IsZero() {
		return locations[ofNAS], warning
	}
	return locations[ofDevice], warning
}

func addLocation(to *location.Location, code byte, value []byte) (warning error) {
	var decoded location.Location
	switch {
	case code == civicCode:
		decoded.Civic, warning = location.DecodeCivic(value)
	case code == geodeticCode && len(value) == len(location.LCI{}):
		decoded, warning = location.LCI(value).Location()
	default:
		return errLocation
	}
	floor := cmp.Or(to.Floor, decoded.Floor) // Both the civic and the geodetic form can give a floor.
	if code == civicCode {
		to.Civic = decoded.Civic
	} else {
		to.Position = decoded.Position
	}
	to.Floor = floor
	return warning
}

// expired reports whether an NTP time in seconds has passed, allowing for the wrap in 2036. Zero means no expiry.
func expired(now time.Time, until uint32) bool {
	const secondsBeforeUnix = 2_208_988_800
	return until != 0 && int32(until-uint32(now.Unix()+secondsBeforeUnix)) < 0
}
