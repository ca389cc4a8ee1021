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

var errPlace = errors.New("not an RFC 5580 location")

// readPlace joins the location attributes of one packet. The device's own place goes before its access point's.
// The place is good even with an error, which says that something was left out.
func readPlace(now time.Time, information, data [][]byte) (_ location.Location, doubt error) {
	var places [2]location.Location
	for _, about := range information {
		if len(about) < informationSize || about[entityAt] > ofNAS {
			doubt = errPlace
			continue
		}
		if expired(now, binary.BigEndian.Uint32(about[expiryAt:])) {
			continue
		}
		for _, value := range data {
			if len(value) >= indexSize && [indexSize]byte(value) == [indexSize]byte(about) {
				doubt = errors.Join(doubt, addPlace(&places[about[entityAt]], about[codeAt], value[indexSize:]))
			}
		}
	}
	if places[ofDevice].IsZero() {
		return places[ofNAS], doubt
	}
	return places[ofDevice], doubt
}

func addPlace(to *location.Location, code byte, value []byte) (doubt error) {
	var place location.Location
	switch {
	case code == civicCode:
		place.Civic, doubt = location.DecodeCivic(value)
	case code == geodeticCode && len(value) == len(location.LCI{}):
		place, doubt = location.LCI(value).Location()
	default:
		return errPlace
	}
	floor := cmp.Or(to.Floor, place.Floor) // either form may give one
	if code == civicCode {
		to.Civic = place.Civic
	} else {
		to.Position = place.Position
	}
	to.Floor = floor
	return doubt
}

// expired takes NTP's seconds, which wrap in 2036. Zero is no limit.
func expired(now time.Time, until uint32) bool {
	const secondsBeforeUnix = 2_208_988_800
	return until != 0 && int32(until-uint32(now.Unix()+secondsBeforeUnix)) < 0
}
