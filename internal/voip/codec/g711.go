// Package codec describes the RTP payload formats that a terminal and the PONA negotiate, and packetises G.711 and
// H.264. It has no goroutines. An encoder or a decoder must be used by one goroutine at a time.
package codec

import "github.com/zaf/g711"

// Law is one of G.711's two codings. Its value is its RTP payload type.
type Law uint8

// The laws.
const (
	MuLaw Law = 0
	ALaw  Law = 8
)

const (
	// Rate is the number of samples in a second.
	Rate = 8000
	// PacketSamples is how many of them a terminal sends at a time: 20 ms.
	PacketSamples = Rate / 50
)

// IsLaw reports whether a payload type is G.711's.
func IsLaw(payloadType uint8) bool { return Law(payloadType) == MuLaw || Law(payloadType) == ALaw }

// Codec returns the law as a codec.
func (l Law) Codec() Codec {
	if l == ALaw {
		return Codec{PayloadType: uint8(l), Encoding: "PCMA/8000"}
	}
	return Codec{PayloadType: uint8(l), Encoding: "PCMU/8000"}
}

// Encode compresses linear samples to a G.711 payload.
func (l Law) Encode(samples []int16) []byte {
	encode := g711.EncodeUlawFrame
	if l == ALaw {
		encode = g711.EncodeAlawFrame
	}
	payload := make([]byte, len(samples))
	for i, sample := range samples {
		payload[i] = encode(sample)
	}
	return payload
}

func (l Law) decode(payload []byte) []int16 {
	decode := g711.DecodeUlawFrame
	if l == ALaw {
		decode = g711.DecodeAlawFrame
	}
	samples := make([]int16, len(payload))
	for i, code := range payload {
		samples[i] = decode(code)
	}
	return samples
}

// Convert returns a payload in another law.
func (l Law) Convert(payload []byte, to Law) []byte {
	if l == to {
		return payload
	}
	return to.Encode(l.decode(payload))
}
