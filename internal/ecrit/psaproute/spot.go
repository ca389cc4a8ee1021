package psaproute

import (
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/emsvc/emsvc/location"
)

// maxKnown addresses, and as many points, are fetched ahead.
const maxKnown = 10_000

// spot is what LoST is asked about: an address without floor or room, or a point, never both.
type spot struct {
	Address location.Civic `json:"address,omitzero"`
	Point   gridPoint      `json:"point,omitzero"`
}

// gridPoint is in steps of about a metre, so that a receiver's jitter is not a new place each time.
type gridPoint struct {
	North int32 `json:"north"`
	East  int32 `json:"east"`
}

const stepsPerDegree = 1e5

func gridPointOf(p location.Position) gridPoint {
	return gridPoint{int32(math.Round(*p.Latitude * stepsPerDegree)), int32(math.Round(*p.Longitude * stepsPerDegree))}
}

func (s spot) isPoint() bool { return s.Address == location.Civic{} }

func (s spot) position() location.Position {
	if !s.isPoint() {
		return location.Position{}
	}
	return location.Position{Latitude: new(float64(s.Point.North) / stepsPerDegree), Longitude: new(float64(s.Point.East) / stepsPerDegree)}
}

func (s spot) String() string {
	if s.isPoint() {
		return "the position"
	}
	return "the address"
}

// spotsOf puts first the one that our PIDF-LO tells the PSAP to route on.
func spotsOf(place location.Location) (spots []spot) {
	if address := (spot{Address: place.Address().Civic}); !address.isPoint() {
		spots = append(spots, address)
	}
	if place.Known() {
		spots = append(spots, spot{Point: gridPointOf(place.Position)})
	}
	if place.Street == "" && place.Landmark == "" {
		slices.Reverse(spots)
	}
	return spots
}

// distinct returns the spots of places, and an alarm if some are left out. Each block of about 100 m gets one
// point before any gets two, since the boundary that comes with it will likely cover the rest.
func distinct(places iter.Seq[location.Location]) (spots []spot, alarm string) {
	const block = 100
	var (
		addresses      = map[location.Civic]bool{}
		points, blocks = map[gridPoint]bool{}, map[gridPoint]bool{}
		first, further []gridPoint
		full           bool
	)
	for place := range places {
		if address := place.Address().Civic; address != (location.Civic{}) && !addresses[address] {
			if len(addresses) == maxKnown {
				full = true
			} else {
				addresses[address], spots = true, append(spots, spot{Address: address})
			}
		}
		if !place.Known() {
			continue
		}
		p := gridPointOf(place.Position)
		switch in := (gridPoint{p.North / block, p.East / block}); {
		case points[p]:
		case !blocks[in] && len(first) < maxKnown:
			points[p], blocks[in], first = true, true, append(first, p)
		case len(further) < maxKnown:
			points[p], further = true, append(further, p)
		default:
			full = true
		}
	}
	all := slices.Concat(first, further)
	for _, p := range all[:min(len(all), maxKnown)] {
		spots = append(spots, spot{Point: p})
	}
	if full || len(all) > maxKnown {
		alarm = fmt.Sprintf("LoST is asked ahead about only %d addresses and as many positions; the rest depend on the boundaries that it returns", maxKnown)
	}
	return spots, alarm
}
