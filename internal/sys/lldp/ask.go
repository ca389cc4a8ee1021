package lldp

import (
	"encoding/binary"
	"time"

	"github.com/emsvc/emsvc/chain"
)

// The defaults of 802.1AB: txFastInit, msgFastTx, reinitDelay, msgTxInterval, and msgTxHold times that.
const (
	fastFrames   = 4
	fastInterval = time.Second
	reinitDelay  = 2 * time.Second
	interval     = 30 * time.Second
	holdSeconds  = 120

	minFrame = 60
)

// Asker prompts a switch to send LLDP-MED, by advertising a new MED endpoint on its port. Many switches send MED only
// to MED endpoints, and a new neighbour triggers their fast start.
type Asker struct {
	Source chain.MAC
	Name   string // for the switch's list of neighbours

	sent int
	next time.Time
}

// Due returns the frame to send now, or nil.
func (a *Asker) Due(now time.Time, answered bool) []byte {
	if now.Before(a.next) {
		return nil
	}
	a.sent++
	switch {
	case a.sent == 2 && !answered:
		// Send a shutdown frame, because the switch may still list us from an earlier run. It must not be the first
		// frame: lldpd would then record a new neighbour without MED.
		a.next = now.Add(reinitDelay)
		return a.frame(0)
	case a.sent < fastFrames:
		a.next = now.Add(fastInterval)
	default:
		a.next = now.Add(interval)
	}
	return a.frame(holdSeconds)
}

func (a *Asker) frame(ttl uint16) []byte {
	b := binary.BigEndian.AppendUint16(append(append(make([]byte, 0, 128), nearestBridge[:]...), a.Source[:]...), ethertype)
	// These are the IDs of a telephone without an IP address. An lldpd on the same port uses others, so its entry in
	// the switch is not overwritten.
	b = appendTLV(b, tlvChassis, chassisAddress, familyIPv4, 0, 0, 0, 0)
	b = appendTLV(b, tlvPort, append([]byte{portMAC}, a.Source[:]...)...)
	b = appendTLV(b, tlvTTL, byte(ttl>>8), byte(ttl))
	if ttl > 0 {
		const capableLocation = 0x05 // and of this TLV itself
		b = appendTLV(b, tlvName, []byte(a.Name)...)
		b = appendTLV(b, tlvCapabilities, 0, capableStation, 0, capableStation)
		b = appendTLV(b, tlvOrganization, 0x00, 0x12, 0x0F, 1, 0, 0, 0, 0, 0) // MED requires 802.3's MAC/PHY status: unknown
		b = appendTLV(b, tlvOrganization, append([]byte(medCapabilities), 0, capableLocation, classGeneric)...)
	}
	b = appendTLV(b, tlvEnd)
	return append(b, make([]byte, max(0, minFrame-len(b)))...)
}

func appendTLV(b []byte, kind uint16, value ...byte) []byte {
	return append(binary.BigEndian.AppendUint16(b, kind<<9|uint16(len(value))), value...)
}
