package audio

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
)

// The whole file is decoded in memory, so both its size and its length are bounded.
const (
	maxFileBytes = 128 << 20
	maxMinutes   = 60
)

const (
	riffHeaderSize  = 12
	chunkHeaderSize = 8

	convertAdvice = "convert it with: ffmpeg -i FILE -ar 8000 -ac 1 converted.wav"
)

// otherFormats recognises what tends to be renamed .wav.
var otherFormats = []struct {
	offset      int
	magic, name string
}{
	{0, "ID3", "an MP3"},
	{0, "\xff\xfb", "an MP3"},
	{0, "\xff\xfa", "an MP3"},
	{0, "\xff\xf3", "an MP3"},
	{0, "\xff\xf2", "an MP3"},
	{0, "\xff\xe3", "an MP3"},
	{0, "OggS", "an Ogg"},
	{0, "fLaC", "a FLAC"},
	{0, "FORM", "an AIFF"},
	{0, ".snd", "a Sun audio"},
	{0, "#!AMR", "an AMR"},
	{0, "\x1a\x45\xdf\xa3", "a WebM or Matroska"},
	{0, "RIFX", "a big-endian RIFX"},
	{4, "ftyp", "an MP4 or M4A"},
}

// ReadWAV reads a WAV file, mixes its channels and resamples it.
//
// It takes PCM of 8 to 32 bits, float, A-law and mu-law, at 4 to 192 kHz, up to
// 128 MiB and 60 minutes. A file that was cut short gives the audio it has, and
// one without audio gives no samples and no error.
func ReadWAV(path string) ([]int16, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()

	content, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	if err != nil {
		return nil, err
	}
	samples, err := decodeWAV(content)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return samples, nil
}

func decodeWAV(content []byte) ([]int16, error) {
	if len(content) > maxFileBytes {
		return nil, fmt.Errorf("the file is larger than the limit of %d MiB", maxFileBytes>>20)
	}
	if err := checkRIFFHeader(content); err != nil {
		return nil, err
	}
	formatChunk, data, err := findChunks(content)
	if err != nil {
		return nil, err
	}
	format, err := parseFormat(formatChunk)
	if err != nil {
		return nil, err
	}
	if format.frames(data) > maxMinutes*60*format.rate {
		return nil, fmt.Errorf("the audio is longer than the limit of %d minutes", maxMinutes)
	}
	return resample(format.mono(data), format.rate), nil
}

func checkRIFFHeader(content []byte) error {
	if len(content) == 0 {
		return errors.New("the file is empty")
	}
	// RF64 differs only in lengths that a file within the limit does not need.
	if (hasAt(content, 0, "RIFF") || hasAt(content, 0, "RF64")) && hasAt(content, 8, "WAVE") {
		return nil
	}
	for _, other := range otherFormats {
		if hasAt(content, other.offset, other.magic) {
			return fmt.Errorf("this is %s file, not a WAV file; %s", other.name, convertAdvice)
		}
	}
	return fmt.Errorf("not a WAV file: it begins with %q", content[:min(len(content), riffHeaderSize)])
}

// findChunks returns the bodies of the fmt and data chunks.
func findChunks(content []byte) (format, data []byte, err error) {
	// A writer that could not seek back leaves lengths that are zero or huge.
	streamed := int64(binary.LittleEndian.Uint32(content[4:])) != int64(len(content)-chunkHeaderSize)

	rest := content[riffHeaderSize:]
	for len(rest) >= chunkHeaderSize && (format == nil || data == nil) {
		id, declared := string(rest[:4]), binary.LittleEndian.Uint32(rest[4:])
		rest = rest[chunkHeaderSize:]
		size := int(min(int64(declared), int64(len(rest))))
		switch id {
		case "fmt ":
			format = rest[:size]
		case "data":
			if size == 0 && streamed {
				size = len(rest)
			}
			data = rest[:size]
		}
		rest = rest[size:]
		// A chunk of odd size is followed by a pad byte, which some writers forget.
		if size%2 == 1 && len(rest) > 0 && !hasAt(rest, 0, "fmt ") && !hasAt(rest, 0, "data") {
			rest = rest[1:]
		}
	}
	switch {
	case format == nil:
		return nil, nil, errors.New("the file has no fmt chunk: it is damaged or cut short")
	case data == nil:
		return nil, nil, errors.New("the file has no data chunk: it is damaged or cut short")
	}
	return format, data, nil
}

func hasAt(content []byte, offset int, text string) bool {
	return len(content) >= offset && bytes.HasPrefix(content[offset:], []byte(text))
}
