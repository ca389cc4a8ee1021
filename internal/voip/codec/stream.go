package codec

import (
	"math/rand/v2"
	"slices"

	"github.com/pion/rtp"
)

const rtpVersion = 2

// Parse reads a packet if it is RTP.
func Parse(b []byte) (packet rtp.Packet, ok bool) {
	err := packet.Unmarshal(b)
	return packet, err == nil && packet.Version == rtpVersion
}

// Append appends an RTP packet with a minimal header. The sender's extensions and CSRCs are dropped.
func Append(b []byte, h rtp.Header, payloadType uint8, payload []byte) []byte {
	h = rtp.Header{Version: rtpVersion, Marker: h.Marker, PayloadType: payloadType, SequenceNumber: h.SequenceNumber, Timestamp: h.Timestamp, SSRC: h.SSRC}
	var header [rtpHeaderSize]byte
	_, _ = h.MarshalTo(header[:]) // The header always fits.
	return append(append(slices.Grow(b, len(header)+len(payload)), header[:]...), payload...)
}

// Encoder turns samples into one RTP stream.
type Encoder struct{ next rtp.Header }

// NewEncoder starts a stream at random numbers (RFC 3550 §5.1).
func NewEncoder() *Encoder {
	return &Encoder{rtp.Header{Marker: true, SequenceNumber: uint16(rand.Uint32()), Timestamp: rand.Uint32(), SSRC: rand.Uint32()}}
}

// Encode returns the next packet.
func (e *Encoder) Encode(law Law, samples []int16) []byte {
	packet := Append(nil, e.next, uint8(law), law.Encode(samples))
	e.next.Marker = false
	e.next.SequenceNumber++
	e.next.Timestamp += uint32(len(samples))
	return packet
}

// maxGap is the most silence that stands in for lost packets. A longer jump is a new stream.
const maxGap = Rate

// Decoder turns RTP into samples, and reports gaps so that the timing can be kept.
type Decoder struct {
	started    bool
	ssrc, next uint32
}

// Decode returns how many samples were lost before a packet, and its own. It
// returns nothing for a packet that is late, repeated or not G.711.
func (d *Decoder) Decode(b []byte) (lost int, samples []int16) {
	packet, ok := Parse(b)
	if !ok || !IsLaw(packet.PayloadType) || len(packet.Payload) == 0 {
		return 0, nil
	}
	lost = int(int32(packet.Timestamp - d.next))
	if !d.started || packet.SSRC != d.ssrc || lost > maxGap || lost < -maxGap {
		lost = 0
	} else if lost < 0 {
		return 0, nil
	}
	d.started, d.ssrc, d.next = true, packet.SSRC, packet.Timestamp+uint32(len(packet.Payload))
	return lost, Law(packet.PayloadType).decode(packet.Payload)
}
