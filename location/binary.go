package location

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// LCI is a position in the 16-byte location configuration information format (RFC 6225 §2.2.2). All zeros means
// unknown.
type LCI [16]byte

const (
	coordinateUnit = 1 << 25
	altitudeUnit   = 1 << 8

	metresAltitude, floorsAltitude = 1, 2
	// The version says whether the six-bit fields are resolutions or uncertainties.
	resolutionForm, uncertaintyForm = 0, 1

	lciTail        = uncertaintyForm<<6 | 1 // WGS 84
	maxUncertainty = 34
	// A resolution coarser than half a degree or finer than 5 cm is taken to be a constant in the sender, not a
	// measurement.
	minResolution, maxResolution = 10, 30
)

// LCI encodes the position. It rounds the radius up to a power of two, in degrees.
func (p Position) LCI() (lci LCI) {
	if !p.Known() {
		return lci
	}
	north := p.Radius / metresPerDegree
	east := north / max(math.Cos(*p.Latitude*math.Pi/180), 1e-6)
	put40(lci[0:], uncertainty(north)<<34|fixed(*p.Latitude*coordinateUnit, 34))
	put40(lci[5:], uncertainty(east)<<34|fixed(*p.Longitude*coordinateUnit, 34))
	if p.Altitude != nil {
		put40(lci[10:], metresAltitude<<36|fixed(*p.Altitude*altitudeUnit, 30))
	}
	lci[15] = lciTail
	return lci
}

// Position returns the position of [LCI.Location], and ignores its error.
func (lci LCI) Position() Position {
	l, _ := lci.Location() // Implausible fields have been left out.
	return l.Position
}

// Location decodes an LCI with uncertainties, or with the resolutions of RFC 3825 and LLDP-MED. An altitude in floors
// becomes the floor. The location is usable even with an error, which says what was left out.
func (lci LCI) Location() (l Location, warning error) {
	if lci == (LCI{}) {
		return l, nil
	}
	north, east, up, version := get40(lci[0:]), get40(lci[5:]), get40(lci[10:]), lci[15]>>6
	l.Latitude, l.Longitude = new(signed(north, 34)/coordinateUnit), new(signed(east, 34)/coordinateUnit)
	if l.check() != nil {
		return Location{}, errors.New("the coordinates are out of range") // RFC 6225 §2.3
	}
	switch altitude := signed(up, 30) / altitudeUnit; {
	case version == resolutionForm && up>>30&0x3F == 0: // The altitude has no valid bits.
	case up>>36 == metresAltitude && math.Abs(altitude) <= maxAltitude:
		l.Altitude = &altitude
	case up>>36 == floorsAltitude:
		l.Floor = decimal(altitude, 2)
	}
	switch a, b := int(north>>34), int(east>>34); {
	case a == 0 || b == 0:
	case version == uncertaintyForm && max(a, b) <= maxUncertainty:
		l.Radius = l.enclosingRadius(math.Ldexp(1, 8-a), math.Ldexp(1, 8-b))
	case version == resolutionForm && min(a, b) >= minResolution && max(a, b) <= maxResolution:
		l.Radius = l.enclosingRadius(farEdge(*l.Latitude, a), farEdge(*l.Longitude, b))
	default:
		warning = fmt.Errorf("a resolution of %d and %d bits is implausible, so the point has no radius", a, b)
	}
	return l, warning
}

// farEdge returns the largest error, in degrees, of a coordinate of which only the first bits are valid. Senders fill
// in the other bits too, so the point is not moved to the middle of the range.
func farEdge(degrees float64, bits int) float64 {
	size := math.Ldexp(1, 9-bits)
	above := degrees - math.Floor(degrees/size)*size
	return max(above, size-above)
}

// enclosingRadius returns the radius in metres of a circle around a box that extends north and east degrees to each
// side. The box's farthest corners are those nearer the equator.
func (p Position) enclosingRadius(north, east float64) float64 {
	const radian = math.Pi / 180
	haversine := func(degrees float64) float64 { return math.Pow(math.Sin(degrees*radian/2), 2) }
	latitude := math.Abs(*p.Latitude)
	h := haversine(north) + math.Cos(latitude*radian)*math.Cos(max(latitude-north, -90)*radian)*haversine(east)
	return min(math.Ceil(2*math.Asin(math.Sqrt(min(h, 1)))/radian*metresPerDegree), maxRadius)
}

func uncertainty(degrees float64) uint64 {
	if degrees <= 0 {
		return 0
	}
	return uint64(min(max(8-math.Ceil(math.Log2(degrees)), 1), maxUncertainty))
}

func fixed(v float64, bits int) uint64 { return uint64(int64(math.Round(v))) & (1<<bits - 1) }

func signed(field uint64, bits int) float64 { return float64(int64(field<<(64-bits)) >> (64 - bits)) }

func put40(b []byte, v uint64) {
	b[0] = byte(v >> 32)
	binary.BigEndian.PutUint32(b[1:], uint32(v))
}

func get40(b []byte) uint64 { return uint64(b[0])<<32 | uint64(binary.BigEndian.Uint32(b[1:])) }

// The binary form is an LCI, the radius in whole metres, the country, and the civic elements of RFC 4776.
const (
	radiusAt   = len(LCI{})
	countryAt  = radiusAt + 4
	elementsAt = countryAt + 2
)

var errCutShort = errors.New("location is cut short")

// AppendBinary appends the form in which relays report a location to the PONA.
func (l Location) AppendBinary(b []byte) ([]byte, error) {
	if err := l.Check(); err != nil {
		return b, err
	}
	lci := l.LCI()
	b = binary.BigEndian.AppendUint32(append(b, lci[:]...), uint32(math.Ceil(l.Radius)))
	b = append(b, (l.Country + "\x00\x00")[:2]...)
	for _, e := range l.elements() {
		if *e.value != "" && e.caType != countryType {
			b = append(append(b, e.caType, byte(len(*e.value))), *e.value...)
		}
	}
	return b, nil
}

// UnmarshalBinary reads what [Location.AppendBinary] wrote, and skips unknown elements.
func (l *Location) UnmarshalBinary(b []byte) error {
	if len(b) < elementsAt {
		return errCutShort
	}
	read := Location{Position: LCI(b).Position()}
	if read.Known() {
		read.Radius = float64(binary.BigEndian.Uint32(b[radiusAt:]))
	}
	if b[countryAt] != 0 {
		read.Country = string(b[countryAt:elementsAt])
	}
	for b = b[elementsAt:]; len(b) > 0; b = b[2+int(b[1]):] {
		if len(b) < 2 || len(b) < 2+int(b[1]) {
			return errCutShort
		}
		for _, e := range read.elements() {
			if e.caType == b[0] && e.caType != countryType {
				*e.value = string(b[2:][:b[1]])
			}
		}
	}
	if err := read.Check(); err != nil {
		return err
	}
	*l = read
	return nil
}
