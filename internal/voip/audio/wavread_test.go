package audio

import (
	"encoding/binary"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

// sox runs sox and returns what it wrote to stdout.
func sox(t *testing.T, args ...string) []byte {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command(testenv.Program(t, "sox"), append([]string{"-R"}, args...)...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("sox %v: %v: %s", args, err, &stderr)
	}
	return out
}

var halfSecondTone = strings.Fields("synth 0.5 sine 700 vol 0.5")

// soxFile has sox write halfSecondTone to a file named .wav.
func soxFile(t *testing.T, flags string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "tone.wav")
	sox(t, slices.Concat([]string{"-n"}, strings.Fields(flags), []string{path}, halfSecondTone)...)
	return path
}

func wantHalfSecondTone(t *testing.T, samples []int16, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	share, level := Share(samples, 700), amplitude(samples)
	if len(samples) < 3999 || len(samples) > 4001 || share < 0.99 || math.Abs(level-0.5) > 0.01 {
		t.Errorf("%d samples, share %.3f, amplitude %.3f; want 4000, 1, 0.5", len(samples), share, level)
	}
}

// wantError requires an error that holds each of the given parts.
func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("error %v does not say %q", err, part)
		}
	}
}

func TestReadWhatSoxWrites(t *testing.T) {
	for _, flags := range []string{
		"-r 8000 -b 16",
		"-r 4000 -b 16",
		"-r 11025 -b 8 -e unsigned-integer",
		"-r 44100 -b 16 -c 2",
		"-r 48000 -b 16 -c 6",
		"-r 96000 -b 24 -c 2",
		"-r 22050 -b 24 -t wavpcm",
		"-r 192000 -b 32 -e signed-integer",
		"-r 48000 -b 32 -e floating-point -c 2",
		"-r 16000 -b 64 -e floating-point",
		"-r 8000 -e a-law",
		"-r 8000 -e mu-law -c 2",
	} {
		t.Run(flags, func(t *testing.T) {
			samples, err := ReadWAV(soxFile(t, flags))
			wantHalfSecondTone(t, samples, err)
		})
	}
	t.Run("streamed", func(t *testing.T) {
		samples, err := decodeWAV(sox(t, append(strings.Fields("-n -r 16000 -b 16 -t wav -"), halfSecondTone...)...))
		wantHalfSecondTone(t, samples, err)
	})
}

func TestReadNamesWhatElseSoxWrites(t *testing.T) {
	for flags, cause := range map[string]string{
		"-r 8000 -e ima-adpcm":     "IMA ADPCM",
		"-r 8000 -e ms-adpcm":      "Microsoft ADPCM",
		"-r 8000 -e gsm-full-rate": "GSM",
		"-r 8000 -b 16 -B":         "RIFX",
		"-r 8000 -t aiff":          "AIFF",
		"-r 8000 -t au":            "Sun audio",
		"-r 2000":                  "2000 Hz",
		"-r 384000":                "384000 Hz",
	} {
		path := soxFile(t, flags)
		_, err := ReadWAV(path)
		wantError(t, err, path, cause)
	}
}

func le16(n uint16) string { return string(binary.LittleEndian.AppendUint16(nil, n)) }
func le32(n uint32) string { return string(binary.LittleEndian.AppendUint32(nil, n)) }

func chunk(id, body string) string { return id + le32(uint32(len(body))) + body }

func riff(chunks ...string) string { return chunk("RIFF", "WAVE"+strings.Join(chunks, "")) }

func formatChunk(tag, channels, frameSize, bits uint16) string {
	return chunk("fmt ", le16(tag)+le16(channels)+le32(sampleRate)+le32(sampleRate*uint32(frameSize))+le16(frameSize)+le16(bits))
}

func floats(levels ...float64) (raw string) {
	for _, level := range levels {
		raw += le32(math.Float32bits(float32(level)))
	}
	return raw
}

var (
	mono16    = formatChunk(tagPCM, 1, 2, 16)
	oneAndTwo = le16(1) + le16(2)

	oddFiles = []struct {
		name, content string
		want          []int16
	}{
		{"chunks around the audio", riff(chunk("JUNK", "data"), mono16, chunk("data", oneAndTwo), chunk("LIST", "INFO")), []int16{1, 2}},
		{"padded chunk", riff(mono16, chunk("note", "odd"), "\x00", chunk("data", oneAndTwo)), []int16{1, 2}},
		{"forgotten padding", riff(mono16, chunk("note", "odd"), chunk("data", oneAndTwo)), []int16{1, 2}},
		{"padding is not audio", riff(formatChunk(tagPCM, 1, 1, 8), chunk("data", "\x81"), "\x00"), []int16{256}},
		{"fmt after data", riff(chunk("data", oneAndTwo), mono16), []int16{1, 2}},
		{"streamed with zero lengths", riff(mono16, chunk("data", "")) + oneAndTwo, []int16{1, 2}},
		{"RF64", "RF64\xff\xff\xff\xffWAVE" + chunk("ds64", "") + mono16 + "data\xff\xff\xff\xff" + oneAndTwo, []int16{1, 2}},
		{"cut inside a sample", riff(mono16, "data", le32(100), oneAndTwo, "\x03"), []int16{1, 2}},
		{"no audio, then tags", riff(mono16, chunk("data", ""), chunk("LIST", "INFO")), nil},
		{"channels are averaged", riff(formatChunk(tagPCM, 2, 4, 16), chunk("data", le16(100)+le16(300))), []int16{200}},
		{"24 bits in 4 bytes", riff(formatChunk(tagPCM, 1, 4, 24), chunk("data", "\x00\x01\x00\x00\x00\xff\xff\x00")), []int16{1, -1}},
		{"no frame size", riff(formatChunk(tagPCM, 1, 0, 16), chunk("data", oneAndTwo)), []int16{1, 2}},
		{"wild floats", riff(formatChunk(tagFloat, 1, 4, 32), chunk("data", floats(math.NaN(), 7, math.Inf(-1)))), []int16{0, 32767, -32768}},
	}

	badFiles = []struct{ content, cause string }{
		{"", "empty"},
		{"ID3\x04\x00\x00\x00\x00\x00\x00", "an MP3 file"},
		{"\xff\xfb\x90\x64", "an MP3 file"},
		{"\x00\x00\x00\x20ftypM4A ", "M4A"},
		{"<html>", `begins with "<html>"`},
		{"RIFF", "not a WAV file"},
		{riff(chunk("data", oneAndTwo)), "no fmt chunk"},
		{riff(mono16), "no data chunk"},
		{riff(chunk("fmt ", "ab"), chunk("data", "")), "has 2 bytes"},
		{riff(formatChunk(tagPCM, 0, 2, 16), chunk("data", "")), "no channels"},
		{riff(formatChunk(tagPCM, 1, 0, 0), chunk("data", "")), "0 bits"},
		{riff(formatChunk(tagExtensible, 1, 2, 16), chunk("data", "")), "0xfffe"},
	}
)

func TestReadOddFiles(t *testing.T) {
	for _, test := range oddFiles {
		if got, err := decodeWAV([]byte(test.content)); err != nil || !slices.Equal(got, test.want) {
			t.Errorf("%s: got %v, %v; want %v", test.name, got, err, test.want)
		}
	}
}

func TestReadErrorsNameFileAndCause(t *testing.T) {
	path := filepath.Join(t.TempDir(), "bad.wav")
	_, err := ReadWAV(path)
	wantError(t, err, path, "no such file")

	read := func(content string, size int64) error {
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := os.Truncate(path, size); err != nil {
			t.Fatal(err)
		}
		_, err := ReadWAV(path)
		return err
	}
	for _, test := range badFiles {
		wantError(t, read(test.content, int64(len(test.content))), path, test.cause)
	}
	streamed := riff(formatChunk(tagMuLaw, 1, 1, 8), chunk("data", ""))
	wantError(t, read(streamed, 61*60*sampleRate), path, "60 minutes")
	wantError(t, read(streamed, maxFileBytes+1), path, "128 MiB")
}

func FuzzDecodeWAV(f *testing.F) {
	for _, test := range oddFiles {
		f.Add([]byte(test.content))
	}
	for _, test := range badFiles {
		f.Add([]byte(test.content))
	}
	f.Fuzz(func(t *testing.T, content []byte) {
		// The most that a byte can give is 8-bit mono at the lowest rate.
		if samples, _ := decodeWAV(content); len(samples) > len(content)*sampleRate/minRate {
			t.Errorf("%d bytes gave %d samples", len(content), len(samples))
		}
	})
}
