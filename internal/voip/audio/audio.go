// Package audio reads and writes WAV files, reaches the microphone and the
// speaker, and makes and detects test tones. All audio that crosses its API is
// mono, 16-bit, at 8000 samples a second.
package audio

import "encoding/binary"

const (
	sampleRate     = 8000
	bytesPerSample = 2
	packetSamples  = sampleRate / 50 // 20 ms
)

func encodeS16LE(samples []int16) []byte {
	raw := make([]byte, 0, len(samples)*bytesPerSample)
	for _, sample := range samples {
		raw = binary.LittleEndian.AppendUint16(raw, uint16(sample))
	}
	return raw
}

// decodeS16LE ignores a trailing half sample.
func decodeS16LE(raw []byte) []int16 {
	samples := make([]int16, len(raw)/bytesPerSample)
	for i := range samples {
		samples[i] = int16(binary.LittleEndian.Uint16(raw[i*bytesPerSample:]))
	}
	return samples
}
