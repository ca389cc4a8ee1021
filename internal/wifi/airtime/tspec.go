// Package airtime reserves Wi-Fi airtime for emergency calls, with IEEE 802.11 admission control (ADDTS and TSPEC) and
// the Expedited Bandwidth Request element. An [Arbiter] is the access point's side, and a [Claim] the station's.
package airtime

import (
	"time"

	"github.com/emsvc/emsvc/internal/sys/ether"
)

// Precedence is what an Expedited Bandwidth Request claims. Nothing proves the claim.
type Precedence uint8

// The precedences, highest first. MLPP levels 1 to 3 lie between 0 and 4.
const (
	EmergencyCall Precedence = 16 + iota
	PublicResponder
	PrivateResponder
	MLPPA
	MLPPB
	MLPP0
	MLPP4 = MLPP0 + 4
	// Routine is a request that claims none, or a reserved one.
	Routine Precedence = 0
)

var precedenceNames = [...]string{
	"routine", "mlpp-4", "mlpp-3", "mlpp-2", "mlpp-1", "mlpp-0", "mlpp-b", "mlpp-a", "private-responder", "public-responder", "emergency-call",
}

// rank orders precedences. A higher rank preempts a lower one.
func (p Precedence) rank() int {
	if p < EmergencyCall || p > MLPP4 {
		return 0
	}
	return int(MLPP4-p) + 1
}

func (p Precedence) String() string { return precedenceNames[p.rank()] }

// Info is the TS Info field, which names a station's stream.
type Info [3]byte

const (
	periodic, edca            = 1, 1
	directLink, bidirectional = 2, 3
	firstID                   = 8      // lower numbers are priorities
	fixedSize                 = 0x8000 // a flag in NominalSize
	noSurplus                 = 0x2000 // 1.0
	mediumTimeUnit            = 32 * time.Microsecond
	slowestRate, slowestOFDM  = 1_000_000, 6_000_000
)

func (i Info) id() uint8           { return i[0] >> 1 & 0xF }
func (i Info) direction() uint8    { return i[0] >> 5 & 3 }
func (i Info) accessPolicy() uint8 { return i[0]>>7 | i[1]&1<<1 }

func (i Info) sameStream(other Info) bool {
	return i.id() == other.id() && i.direction() == other.direction()
}

// TSPEC describes a stream, in the order of the wire. Sizes are in bytes, times in microseconds, rates in bits a second.
type TSPEC struct {
	Info                                                  Info
	NominalSize, MaxSize                                  uint16
	MinInterval, MaxInterval, Inactivity, Suspension      uint32
	Start, MinRate, MeanRate, PeakRate, Burst, DelayBound uint32
	MinPHYRate                                            uint32
	Surplus                                               uint16 // for retries, where 0x2000 is none
	MediumTime                                            uint16 // granted each second and way, in units of 32 µs
}

// Speech returns the TSPEC of a call: G.711 in both directions, with this protocol's headers.
func Speech() TSPEC {
	const size, perSecond = 256, 50
	return TSPEC{
		Info:        Info{periodic | firstID<<1 | bidirectional<<5 | edca<<7, ether.Voice << 3},
		NominalSize: size, MeanRate: 8 * size * perSecond, MinPHYRate: slowestOFDM, Surplus: noSurplus * 5 / 4,
		Inactivity: uint32((3 * time.Second).Microseconds()), // A station that roams sends no DELTS.
	}
}

// cost returns how much of each second the stream uses in one direction. It returns zero for an invalid or unsupported
// TSPEC.
func (t TSPEC) cost() time.Duration {
	size := int64(t.NominalSize &^ fixedSize)
	if size == 0 || t.MeanRate == 0 || t.MinPHYRate < slowestRate || t.Surplus < noSurplus ||
		t.Info.accessPolicy() != edca || t.Info.direction() == directLink {
		return 0
	}
	const headerAndChecksum = 30
	overhead := 80 * time.Microsecond // per frame: the preamble, the interframe space and the acknowledgement
	if t.MinPHYRate < slowestOFDM {
		overhead = 506 * time.Microsecond
	}
	frames := (int64(t.MeanRate) + 8*size - 1) / (8 * size)
	each := overhead + time.Duration(8*(size+headerAndChecksum))*time.Second/time.Duration(t.MinPHYRate)
	// Anything over a second is refused alike, and the bound keeps the product in range.
	return min(time.Duration(frames)*each, 2*time.Second) * time.Duration(t.Surplus) / noSurplus
}
