package bulletin

import (
	"errors"
	"math"

	"golang.org/x/crypto/cryptobyte"
)

const (
	// maxArea limits an encoded area to about 65,000 corners. A larger area is sent as everywhere.
	maxArea = 512 << 10
	// MaxEncoded is the size of the largest bulletin that [Bulletin.Encode] returns.
	MaxEncoded = 2 + math.MaxUint16 + 3 + maxArea + MaxDocument

	unitsPerDegree = 1e7
)

const (
	partPolygon = iota + 1
	partCircle
	partGeocode
	partEverywhere
	partUncoded
	partUndrawn
)

var (
	errTooLarge  = errors.New("the alert is too large")
	errMalformed = errors.New("malformed bulletin")
)

// Encode returns the bulletin's wire format. It leaves out the times, which are carried in the manifest.
func (b Bulletin) Encode() ([]byte, error) {
	if len(b.Document) > MaxDocument || len(b.ID) > math.MaxUint16 {
		return nil, errTooLarge
	}
	area, err := b.Area.encode()
	if err != nil || len(area) > maxArea {
		area = nil
	}
	var out cryptobyte.Builder
	out.AddUint16LengthPrefixed(adding([]byte(b.ID)))
	out.AddUint24LengthPrefixed(adding(area))
	out.AddBytes(b.Document)
	return out.Bytes()
}

func adding(value []byte) cryptobyte.BuilderContinuation {
	return func(out *cryptobyte.Builder) { out.AddBytes(value) }
}

func (a Area) encode() ([]byte, error) {
	var out cryptobyte.Builder
	part := func(kind uint8, value cryptobyte.BuilderContinuation) {
		out.AddUint8(kind)
		out.AddUint24LengthPrefixed(value)
	}
	for _, corners := range a.Polygons {
		part(partPolygon, func(out *cryptobyte.Builder) {
			for _, corner := range corners {
				corner.add(out)
			}
		})
	}
	for _, c := range a.Circles {
		part(partCircle, func(out *cryptobyte.Builder) {
			c.Center.add(out)
			out.AddUint32(uint32(min(max(math.Ceil(c.Radius), 0), math.MaxUint32)))
		})
	}
	for _, g := range a.Geocodes {
		part(partGeocode, func(out *cryptobyte.Builder) {
			out.AddUint16LengthPrefixed(adding([]byte(g.Name)))
			out.AddBytes([]byte(g.Value))
		})
	}
	for i, set := range []bool{a.Everywhere, a.Uncoded, a.Undrawn} {
		if set {
			part(partEverywhere+uint8(i), adding(nil))
		}
	}
	return out.Bytes()
}

func (p Point) add(out *cryptobyte.Builder) {
	if !(math.Abs(p.Latitude) <= 90 && math.Abs(p.Longitude) <= 180) {
		out.SetError(errMalformed)
		return
	}
	out.AddUint32(uint32(int32(math.Round(p.Latitude * unitsPerDegree))))
	out.AddUint32(uint32(int32(math.Round(p.Longitude * unitsPerDegree))))
}

func (p *Point) read(in *cryptobyte.String) bool {
	var north, east uint32
	ok := in.ReadUint32(&north) && in.ReadUint32(&east)
	*p = Point{float64(int32(north)) / unitsPerDegree, float64(int32(east)) / unitsPerDegree}
	return ok
}

// Decode parses the wire format. The returned document points into encoded. An area that cannot be parsed becomes everywhere.
func Decode(encoded []byte) (Bulletin, error) {
	var id, area cryptobyte.String
	in := cryptobyte.String(encoded)
	if !in.ReadUint16LengthPrefixed(&id) || !in.ReadUint24LengthPrefixed(&area) {
		return Bulletin{}, errMalformed
	}
	b := Bulletin{ID: string(id), Document: in}
	for !area.Empty() {
		var kind uint8
		var value cryptobyte.String
		if !area.ReadUint8(&kind) || !area.ReadUint24LengthPrefixed(&value) || !b.Area.read(kind, value) {
			b.Area = Area{Everywhere: true}
			break
		}
	}
	return b, nil
}

func (a *Area) read(kind uint8, value cryptobyte.String) bool {
	switch kind {
	case partPolygon:
		corners := make([]Point, len(value)/8)
		for i := range corners {
			corners[i].read(&value)
		}
		a.Polygons = append(a.Polygons, corners)
	case partCircle:
		var center Point
		var radius uint32
		if !center.read(&value) || !value.ReadUint32(&radius) {
			return false
		}
		a.Circles = append(a.Circles, Circle{center, float64(radius)})
	case partGeocode:
		var name cryptobyte.String
		if !value.ReadUint16LengthPrefixed(&name) {
			return false
		}
		a.Geocodes = append(a.Geocodes, Geocode{string(name), string(value)})
	case partUncoded:
		a.Uncoded = true
	case partUndrawn:
		a.Undrawn = true
	default: // This is partEverywhere, or a kind of shape that a later version has added.
		a.Everywhere = true
	}
	return true
}
