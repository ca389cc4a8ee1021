package audio

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/zaf/g711"
)

// Format tags of the fmt chunk.
const (
	tagPCM        = 0x0001
	tagFloat      = 0x0003
	tagALaw       = 0x0006
	tagMuLaw      = 0x0007
	tagExtensible = 0xFFFE
)

const (
	plainFormatSize = 16
	subFormatOffset = 24 // of the GUID in an extensible chunk, which begins with the real tag
	fullScale       = 1 << 15

	minRate = 4000
	maxRate = 192000
)

// An encoding says how one sample is stored.
type encoding struct {
	tag   uint16
	bytes int
}

// decoders turn the first sample of a slice into a level from -1 to 1.
var decoders = map[encoding]func([]byte) float32{
	{tagPCM, 1}: func(b []byte) float32 { return (float32(b[0]) - 128) / 128 },
	{tagPCM, 2}: func(b []byte) float32 { return float32(int16(binary.LittleEndian.Uint16(b))) / fullScale },
	{tagPCM, 3}: func(b []byte) float32 {
		return float32(int32(int8(b[2]))<<16|int32(binary.LittleEndian.Uint16(b))) / (1 << 23)
	},
	{tagPCM, 4}: func(b []byte) float32 { return float32(int32(binary.LittleEndian.Uint32(b))) / (1 << 31) },
	{tagFloat, 4}: func(b []byte) float32 {
		return clip(float64(math.Float32frombits(binary.LittleEndian.Uint32(b))))
	},
	{tagFloat, 8}: func(b []byte) float32 { return clip(math.Float64frombits(binary.LittleEndian.Uint64(b))) },
	{tagALaw, 1}:  func(b []byte) float32 { return float32(g711.DecodeAlawFrame(b[0])) / fullScale },
	{tagMuLaw, 1}: func(b []byte) float32 { return float32(g711.DecodeUlawFrame(b[0])) / fullScale },
}

// compressedNames are the encodings most often met that have no decoder here.
var compressedNames = map[uint16]string{
	0x0002: "Microsoft ADPCM",
	0x0011: "IMA ADPCM",
	0x0031: "GSM",
	0x0055: "MP3",
}

// clip keeps one wild float from spreading through the filter.
func clip(level float64) float32 {
	if math.IsNaN(level) {
		return 0
	}
	return float32(min(1, max(-1, level)))
}

// A wavFormat is a checked fmt chunk.
type wavFormat struct {
	rate     int
	channels int
	stride   int // bytes from one sample to the next
	decode   func([]byte) float32
}

func parseFormat(chunk []byte) (wavFormat, error) {
	if len(chunk) < plainFormatSize {
		return wavFormat{}, fmt.Errorf("the fmt chunk has %d bytes, and needs %d", len(chunk), plainFormatSize)
	}
	var (
		tag       = binary.LittleEndian.Uint16(chunk)
		channels  = int(binary.LittleEndian.Uint16(chunk[2:]))
		rate      = binary.LittleEndian.Uint32(chunk[4:])
		frameSize = int(binary.LittleEndian.Uint16(chunk[12:]))
		bits      = int(binary.LittleEndian.Uint16(chunk[14:]))
	)
	if tag == tagExtensible && len(chunk) >= subFormatOffset+2 {
		tag = binary.LittleEndian.Uint16(chunk[subFormatOffset:])
	}
	width := (bits + 7) / 8
	decode := decoders[encoding{tag, width}]
	switch {
	case compressedNames[tag] != "":
		return wavFormat{}, fmt.Errorf("the audio is compressed as %s; %s", compressedNames[tag], convertAdvice)
	case decode == nil:
		return wavFormat{}, fmt.Errorf("format %#04x with %d bits a sample is not supported; %s", tag, bits, convertAdvice)
	case channels == 0:
		return wavFormat{}, errors.New("the fmt chunk declares no channels")
	case rate < minRate || rate > maxRate:
		return wavFormat{}, fmt.Errorf("the sample rate of %d Hz is outside %d to %d Hz", rate, minRate, maxRate)
	}
	// ALSA's S24_LE puts three bytes of sample in four of file.
	stride := max(width, frameSize/channels)
	return wavFormat{rate: int(rate), channels: channels, stride: stride, decode: decode}, nil
}

// frames counts the instants for which data holds every channel.
func (f wavFormat) frames(data []byte) int {
	return len(data) / (f.stride * f.channels)
}

// mono returns the mean of the channels.
func (f wavFormat) mono(data []byte) []float32 {
	levels := make([]float32, f.frames(data))
	for i := range levels {
		var sum float32
		for range f.channels {
			sum += f.decode(data)
			data = data[f.stride:]
		}
		levels[i] = sum / float32(f.channels)
	}
	return levels
}
