package audio

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestToneLength(t *testing.T) {
	for d, want := range map[time.Duration]int{-time.Second: 0, 0: 0, 20 * time.Millisecond: 160, time.Second: 8000} {
		if got := len(Tone(440, d)); got != want {
			t.Errorf("%v gives %d samples, want %d", d, got, want)
		}
	}
}

func TestShare(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	tone := Tone(440, 2*time.Second)

	mixed, noise := Tone(1000, 2*time.Second), make([]int16, len(tone))
	for i := range tone {
		mixed[i] += tone[i]
		noise[i] = int16(random.Uint32())
	}
	// A tenth of the packets are lost, and none lines up with a block.
	skipped, silenced := make([]int16, 70), make([]int16, 70)
	for packet := range slices.Chunk(tone, packetSamples) {
		if random.IntN(10) == 0 {
			silenced = append(silenced, make([]int16, packetSamples)...)
			continue
		}
		skipped, silenced = append(skipped, packet...), append(silenced, packet...)
	}

	for _, test := range []struct {
		name             string
		samples          []int16
		hertz, low, high float64
	}{
		{"the tone", tone, 440, 0.99, 1},
		{"a tone 100 Hz away", tone, 540, 0, 0.03},
		{"one of two tones", mixed, 440, 0.47, 0.53},
		{"lost packets skipped", skipped, 440, 0.9, 1},
		{"lost packets silenced", silenced, 440, 0.9, 1},
		{"noise", noise, 440, 0, 0.03},
		{"silence", make([]int16, 800), 440, 0, 0},
		{"less than a block", tone[:100], 440, 0, 0},
		{"nothing", nil, 440, 0, 0},
	} {
		if got := Share(test.samples, test.hertz); !(got >= test.low && got <= test.high) {
			t.Errorf("%s: share %.3f, want %v to %v", test.name, got, test.low, test.high)
		}
	}
}
