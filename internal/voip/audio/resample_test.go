package audio

import (
	"math"
	"math/rand/v2"
	"testing"
)

// gain resamples a second of a tone, and returns the result without its edges
// and the change of level in decibels.
func gain(hertz float64, rate int) ([]int16, float64) {
	levels := make([]float32, rate)
	for i := range levels {
		levels[i] = float32(0.5 * math.Sin(2*math.Pi*hertz*float64(i)/float64(rate)))
	}
	samples := resample(levels, rate)[400:7600]
	return samples, 20 * math.Log10(amplitude(samples)/0.5)
}

// amplitude is that of a sine with the same energy, as a fraction of full scale.
func amplitude(samples []int16) float64 {
	var energy float64
	for _, sample := range samples {
		energy += float64(sample) * float64(sample)
	}
	return math.Sqrt(2*energy/float64(len(samples))) / fullScale
}

func TestResampleKeepsSpeechAndStopsAliases(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	rates := []int{4000, 6000, 7999, 8001, 11025, 16000, 44100, 48000, 192000}
	for range 8 {
		rates = append(rates, minRate+random.IntN(maxRate-minRate))
	}
	for _, rate := range rates {
		for _, hertz := range []float64{300, 1000, 0.425 * float64(min(rate, sampleRate))} {
			samples, decibels := gain(hertz, rate)
			if share := Share(samples, hertz); math.Abs(decibels) > 0.2 || share < 0.99 {
				t.Errorf("%v Hz at rate %d: %.2f dB, share %.3f", hertz, rate, decibels, share)
			}
		}
		for _, hertz := range []float64{4100, 5000, 7000, 15000} {
			if hertz >= float64(rate)/2 {
				continue
			}
			if _, decibels := gain(hertz, rate); decibels > -60 {
				t.Errorf("%v Hz at rate %d folds back at %.1f dB", hertz, rate, decibels)
			}
		}
	}
}

func TestResampleClipsOvershoot(t *testing.T) {
	levels := make([]float32, 4800)
	for i := range levels {
		levels[i] = 1
	}
	for i, sample := range resample(levels, 48000) {
		if sample <= 0 {
			t.Fatalf("sample %d wrapped round to %d", i, sample)
		}
	}
}
