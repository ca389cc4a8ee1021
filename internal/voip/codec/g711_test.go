package codec

import (
	"bytes"
	"encoding/binary"
	"os/exec"
	"slices"
	"testing"

	"github.com/pion/rtp"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func sox(t *testing.T, from, to string, input []byte) []byte {
	command := exec.Command(testenv.Program(t, "sox"), "-D", "-r", "8000", "-c", "1", "-L", "-t", from, "-", "-L", "-t", to, "-")
	command.Stdin = bytes.NewReader(input)
	output, err := command.Output()
	testenv.Check(t, err)
	return output
}

func TestG711AgainstSox(t *testing.T) {
	codes, samples := make([]byte, 1<<8), make([]int16, 1<<16)
	for i := range samples {
		codes[byte(i)], samples[i] = byte(i), int16(i-1<<15)
	}
	raw := func(samples []int16) []byte {
		b, _ := binary.Append(nil, binary.LittleEndian, samples)
		return b
	}
	for law, name := range map[Law]string{MuLaw: "ul", ALaw: "al"} {
		if !bytes.Equal(raw(law.decode(codes)), sox(t, name, "s16", codes)) {
			t.Errorf("%s: decoding differs", name)
		}
		// Sox rounds to 13 or 14 bits where we truncate, which moves each threshold by half of such a step.
		const slack = 4
		theirs := law.decode(sox(t, "s16", name, raw(samples)))
		for i, ours := range law.decode(law.Encode(samples)) {
			if !slices.Contains(theirs[max(i-slack, 0):min(i+slack+1, len(theirs))], ours) {
				t.Fatalf("%s: %d becomes %d, but %d in sox", name, samples[i], ours, theirs[i])
			}
		}
	}
}

func TestDecoderKeepsTime(t *testing.T) {
	encoder := NewEncoder()
	encoder.next.Timestamp = 1<<32 - 2*PacketSamples
	var packets [][]byte
	for range 60 {
		packets = append(packets, encoder.Encode(ALaw, slices.Repeat([]int16{1000}, PacketSamples)))
	}
	var decoder Decoder
	for _, step := range []struct {
		name          string
		packet        []byte
		lost, samples int
	}{
		{"first", packets[0], 0, 160}, {"after a loss and a wrap", packets[3], 320, 160},
		{"late", packets[2], 0, 0}, {"repeated", packets[3], 0, 0}, {"not RTP", []byte("hello"), 0, 0},
		{"a key press", Append(nil, rtp.Header{}, 101, []byte{1}), 0, 0},
		{"next", packets[4], 0, 160}, {"long gap", packets[59], 0, 160},
		{"new source", Append(nil, rtp.Header{SSRC: encoder.next.SSRC + 1, Timestamp: encoder.next.Timestamp - 1}, uint8(ALaw), []byte{0xFA}), 0, 1},
	} {
		lost, samples := decoder.Decode(step.packet)
		if lost != step.lost || !slices.Equal(samples, slices.Repeat([]int16{1008}, step.samples)) {
			t.Errorf("%s: lost %d, got %v", step.name, lost, samples)
		}
	}
}
