package audio

import (
	"math"
	"slices"
	"time"
)

// toneAmplitude is a quarter of full scale, so that tones can be mixed.
const toneAmplitude = 8192

// Tone returns a sine wave. Only frequencies below 4000 Hz can be represented.
func Tone(hertz float64, d time.Duration) []int16 {
	samples := make([]int16, max(0, d/(time.Second/sampleRate)))
	for i := range samples {
		samples[i] = int16(math.Round(toneAmplitude * math.Sin(2*math.Pi*hertz*float64(i)/sampleRate)))
	}
	return samples
}

// Share returns the share of the energy that lies at a frequency, from 0 to 1.
//
// It measures each 20 ms on its own, so a lost packet or a jump in phase spoils
// only the block it falls in. The price is resolution: tones should be 100 Hz
// apart. Silence has no energy and so does not lower the share; nothing but
// silence, or less than 20 ms, gives 0.
func Share(samples []int16, hertz float64) float64 {
	var atFrequency, total float64
	for block := range slices.Chunk(samples, packetSamples) {
		if len(block) < packetSamples {
			break
		}
		atFrequency += goertzelEnergy(block, hertz)
		for _, sample := range block {
			total += float64(sample) * float64(sample)
		}
	}
	if total == 0 {
		return 0
	}
	return min(1, max(0, atFrequency/total))
}

// goertzelEnergy is scaled so that a pure tone gives its sum of squares.
func goertzelEnergy(block []int16, hertz float64) float64 {
	coefficient := 2 * math.Cos(2*math.Pi*hertz/sampleRate)
	var last, beforeLast float64
	for _, sample := range block {
		last, beforeLast = float64(sample)+coefficient*last-beforeLast, last
	}
	power := last*last + beforeLast*beforeLast - coefficient*last*beforeLast
	return 2 * power / float64(len(block))
}
