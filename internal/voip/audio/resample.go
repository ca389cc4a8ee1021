package audio

import "math"

// The low-pass filter is a Blackman-windowed sinc. From a higher rate, these
// values keep the telephone band flat and stop what would fold back into it.
const (
	filterCutoff = 0.46 // as a fraction of the lower of the two rates
	filterReach  = 32   // to each side, in samples at the lower rate
	filterPhases = 256  // positions between two input samples that get their own kernel
)

// resample converts levels at the given rate to samples at sampleRate.
func resample(levels []float32, rate int) []int16 {
	samples := make([]int16, int64(len(levels))*sampleRate/int64(rate))
	if rate == sampleRate {
		for i, level := range levels {
			samples[i] = quantise(level)
		}
		return samples
	}

	stretch := max(1, float64(rate)/sampleRate)
	reach := int(math.Ceil(filterReach * stretch))
	var kernels [filterPhases][]float32
	for i := range samples {
		position := int64(i) * int64(rate) * filterPhases / sampleRate
		phase := position % filterPhases
		if kernels[phase] == nil {
			kernels[phase] = lowPassKernel(filterCutoff/stretch, reach, float64(phase)/filterPhases)
		}
		// Beyond either end of the input there is silence.
		first := int(position/filterPhases) - reach + 1
		start, end := max(0, first), min(len(levels), first+2*reach)
		kernel := kernels[phase][start-first:]
		var sum float32
		for tap, level := range levels[start:end] {
			sum += level * kernel[tap]
		}
		samples[i] = quantise(sum)
	}
	return samples
}

// lowPassKernel returns 2*reach weights, centred offset after weight reach-1.
// cutoff is in cycles per input sample.
func lowPassKernel(cutoff float64, reach int, offset float64) []float32 {
	kernel := make([]float32, 2*reach)
	for tap := range kernel {
		distance := float64(tap-reach+1) - offset
		sinc := 2 * cutoff
		if distance != 0 {
			sinc = math.Sin(2*math.Pi*cutoff*distance) / (math.Pi * distance)
		}
		angle := math.Pi * distance / float64(reach)
		kernel[tap] = float32(sinc * (0.42 + 0.5*math.Cos(angle) + 0.08*math.Cos(2*angle)))
	}
	return kernel
}

// quantise clips, because the filter overshoots on loud input.
func quantise(level float32) int16 {
	return int16(min(math.MaxInt16, max(math.MinInt16, math.Round(float64(level)*fullScale))))
}
