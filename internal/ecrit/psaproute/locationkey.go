package psaproute

import (
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/emsvc/emsvc/location"
)

// maxPrefetched is the number of addresses that are prefetched at most. As many points are prefetched too.
const maxPrefetched = 10_000

// locationKey is a location as LoST queries and the cache use it: an address without floor or room, or a point, but
// never both.
type locationKey struct {
	Address location.Civic `json:"address,omitzero"`
	Point   gridPoint      `json:"point,omitzero"`
}

// gridPoint is a position in steps of about a metre, so that a GPS receiver's jitter does not cause a new query each time.
type gridPoint struct {
	North int32 `json:"north"`
	East  int32 `json:"east"`
}

const stepsPerDegree = 1e5

func gridPointOf(p location.Position) gridPoint {
	return gridPoint{int32(math.Round(*p.Latitude * stepsPerDegree)), int32(math.Round(*p.Longitude * stepsPerDegree))}
}

func (s locationKey) isPoint() bool { return s.Address == location.Civic{} }

func (s locationKey) position() location.Position {
	if !s.isPoint() {
		return location.Position{}
	}
	return location.Position{Latitude: new(float64(s.Point.North) / stepsPerDegree), Longitude: new(float64(s.Point.East) / stepsPerDegree)}
}

func (s locationKey) String() string {
	if s.isPoint() {
		return "the position"
	}
	return "the address"
}

// locationKeysOf returns the keys for a location's address and position. The first is the one that our PIDF-LO tells the PSAP
// to route on.
func locationKeysOf(loc location.Location) (keys []locationKey) {
	if address := (locationKey{Address: loc.Address().Civic}); !address.isPoint() {
		keys = append(keys, address)
	}
	if loc.Known() {
		keys = append(keys, locationKey{Point: gridPointOf(loc.Position)})
	}
	if loc.Street == "" && loc.Landmark == "" {
		slices.Reverse(keys)
	}
	return keys
}

// keysToPrefetch returns the distinct keys of the locations, and an alarm if some are left out. Each block of about 100
// m gets one point before any block gets two, because the service boundary for that point will probably cover the rest.
func keysToPrefetch(locations iter.Seq[location.Location]) (keys []locationKey, alarm string) {
	const block = 100
	var (
		addresses      = map[location.Civic]bool{}
		points, blocks = map[gridPoint]bool{}, map[gridPoint]bool{}
		first, further []gridPoint
		full           bool
	)
	for loc := range locations {
		if address := loc.Address().Civic; address != (location.Civic{}) && !addresses[address] {
			if len(addresses) == maxPrefetched {
				full = true
			} else {
				addresses[address] = true
				keys = append(keys, locationKey{Address: address})
			}
		}
		if !loc.Known() {
			continue
		}
		p := gridPointOf(loc.Position)
		switch in := (gridPoint{p.North / block, p.East / block}); {
		case points[p]:
		case !blocks[in] && len(first) < maxPrefetched:
			points[p], blocks[in] = true, true
			first = append(first, p)
		case len(further) < maxPrefetched:
			points[p] = true
			further = append(further, p)
		default:
			full = true
		}
	}
	all := slices.Concat(first, further)
	for _, p := range all[:min(len(all), maxPrefetched)] {
		keys = append(keys, locationKey{Point: p})
	}
	if full || len(all) > maxPrefetched {
		alarm = fmt.Sprintf("LoST mappings are prefetched for only %d addresses and as many positions: the rest depend on the boundaries that LoST returns; check them with `pona audit`", maxPrefetched)
	}
	return keys, alarm
}
