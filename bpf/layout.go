package bpf

import (
	"encoding/binary"
	"math/bits"

	"github.com/emsvc/emsvc/chain"
)

// These mirror the structs of maps.h, field for field. A test compares them
// with the objects' own type information.

type exitValue struct {
	Ifindex  uint32
	Address  chain.MAC
	TakesXDP bool
	_        uint8
}

type nextHopValue struct {
	Exit    exitValue
	Address chain.MAC
	VLAN    uint16
}

type portValue struct {
	Hop        [chain.HopSize]byte
	Hash       hashState
	Address    chain.MAC
	Hardware   chain.MAC
	Upstream   bool
	StripsTags bool
	SeenTagged bool
	_          uint8
	Buckets    struct{ SetUps, Edge, Calls, Down, Solicitations, Link, Uplink uint64 }
}

type rateValue struct{ Gap, Burst uint32 }

type limitsValue struct{ SetUps, Edge, Link, Source, Call, Calls, Neighbour rateValue }

type hopKeyValue struct {
	Hash   hashState
	Number uint8
	Valid  bool
	_      [6]uint8
}

type nodeValue struct {
	Keys     [2]hopKeyValue
	Uplink   nextHopValue
	Address  chain.MAC
	Enrolled bool
	Priority uint8
	Offer    [OfferSize]byte
	Detour   nextHopValue
	Mark     chain.Mark
	_        [7]uint8
	Limits   limitsValue
}

type settingsValue struct {
	Generation uint64
	Half       [2]nodeValue
}

type neighbourKey struct {
	Ifindex uint32
	Address chain.MAC
	VLAN    uint16
}

type trustValue struct {
	Node        chain.MAC
	_           uint16
	Calls, Link uint64
}

type scopeKey struct {
	Ifindex uint32
	VLAN    uint16
	_       uint16
}

type ruleValue struct {
	Address, Mask          [16]byte
	Type                   [2]byte
	FirstPort, LastPort    uint16
	Protocol, ProtocolMask uint8
	Directions             uint8
	_                      [3]uint8
}

type confinementValue struct {
	Rate                     rateValue
	FromStations, ToStations uint64
	Rules                    [MaxRules]ruleValue
}

// deliveryFrameAt is where the frame starts in struct delivery.
const deliveryFrameAt = 8

// sightingFrameAt is where the frame starts in struct sighting.
const sightingFrameAt = 24

// The keys of the tracing map.
const traceUntil, traceLost uint32 = 0, 1

// fixedBytes of a hop are the same for every frame on one port.
const fixedBytes = 32

// hashState is the state of SipHash-2-4 between two words, which the kernel continues from. No library exposes that
// state.
type hashState [4]uint64

func startHash(key chain.Key, words []byte) hashState {
	k0, k1 := binary.LittleEndian.Uint64(key[:]), binary.LittleEndian.Uint64(key[8:])
	v := hashState{k0 ^ 0x736f6d6570736575, k1 ^ 0x646f72616e646f6d, k0 ^ 0x6c7967656e657261, k1 ^ 0x7465646279746573}
	for ; len(words) > 0; words = words[8:] {
		word := binary.LittleEndian.Uint64(words)
		v[3] ^= word
		v.round()
		v.round()
		v[0] ^= word
	}
	return v
}

func (v *hashState) round() {
	v[0] += v[1]
	v[1] = bits.RotateLeft64(v[1], 13) ^ v[0]
	v[0] = bits.RotateLeft64(v[0], 32)
	v[2] += v[3]
	v[3] = bits.RotateLeft64(v[3], 16) ^ v[2]
	v[0] += v[3]
	v[3] = bits.RotateLeft64(v[3], 21) ^ v[0]
	v[2] += v[1]
	v[1] = bits.RotateLeft64(v[1], 17) ^ v[2]
	v[2] = bits.RotateLeft64(v[2], 32)
}
