package lab

import (
	"fmt"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

const (
	packetTime = 20 * time.Millisecond
	// speechSize is the size of the encrypted payload that carries 20 ms of G.711 in RTP.
	speechSize = 204
)

// IsSpeech reports whether a frame carries a call's audio.
func IsSpeech(f ether.Frame) bool { return f.Kind != chain.Link && len(f.Payload) == speechSize }

// Meter measures loss and delay of one call's speech. It captures each frame at the terminal's port and at the PONA's TAP device.
type Meter struct {
	site        *Site
	bottom, top *Tap
}

// Meter starts measuring the call that is going on at a terminal's port.
func (s *Site) Meter(terminal Port, pona *Daemon) *Meter {
	own := func(f ether.Frame) bool {
		return IsSpeech(f) && (f.Source == terminal.Address || f.Destination == terminal.Address)
	}
	m := &Meter{site: s, bottom: terminal.tap(own)}
	id := m.bottom.First("speech", own).Connection
	m.top = pona.Host.ponaUplink().tap(func(f ether.Frame) bool { return IsSpeech(f) && f.Connection == id })
	return m
}

// SpeechStats holds the loss and delay of speech in one direction.
type SpeechStats struct {
	Sent, Lost int
	// Silence is the longest run of lost frames.
	Silence time.Duration
	// Delay is the 99th percentile of the one-way delay.
	Delay time.Duration
}

func (p SpeechStats) String() string {
	return fmt.Sprintf("%d of %d frames lost, %v of silence, %v of delay", p.Lost, p.Sent, p.Silence, p.Delay.Round(10*time.Microsecond))
}

// During runs an event, and measures from just before it until a number of later frames have arrived in each direction.
func (m *Meter) During(frames int, event func()) (up, down SpeechStats) {
	m.awaitArrivals(time.Now(), 1)
	start := time.Now()
	event()
	m.awaitArrivals(time.Now(), frames)
	up, _ = speechStats(m.bottom, m.top, chain.Up, start)
	down, _ = speechStats(m.top, m.bottom, chain.Down, start)
	return up, down
}

func (m *Meter) awaitArrivals(since time.Time, frames int) {
	m.site.Await("speech arrives both ways", func() bool {
		_, up := speechStats(m.bottom, m.top, chain.Up, since)
		_, down := speechStats(m.top, m.bottom, chain.Down, since)
		return min(up, down) >= frames
	})
}

// speechStats compares what two taps have captured since some time. It ignores frames after the last one that arrived, because they
// may still be in transit.
func speechStats(from, to *Tap, kind chain.Kind, since time.Time) (p SpeechStats, arrived int) {
	arrivals := map[string]time.Time{}
	for _, s := range to.captured() {
		if !s.at.Before(since) {
			arrivals[string(s.Payload)] = s.at
		}
	}
	var delays []time.Duration
	missing := 0
	for _, s := range from.captured() {
		if s.Kind != kind || s.at.Before(since) {
			continue
		}
		if at, ok := arrivals[string(s.Payload)]; ok {
			delays = append(delays, at.Sub(s.at))
			p.Lost += missing
			p.Silence = max(p.Silence, time.Duration(missing)*packetTime)
			missing = 0
		} else {
			missing++
		}
	}
	slices.Sort(delays)
	if len(delays) > 0 {
		p.Sent, p.Delay = len(delays)+p.Lost, delays[(len(delays)-1)*99/100]
	}
	return p, len(delays)
}

// Silences measures the longest silence in each direction of the site's only call, across an event. The event may move the call from
// one of the terminal's ports to another. A port that is down sends nothing that could be counted as lost, so the silence is
// measured from arrival times.
func (s *Site) Silences(from, to Port, pona *Daemon, event func()) (up, down time.Duration) {
	const framesAfter = 15
	heardAt := func(p Port) *Tap {
		return p.tap(func(f ether.Frame) bool { return IsSpeech(f) && f.Destination == p.Address })
	}
	before, after := heardAt(from), heardAt(to)
	top := pona.Host.ponaUplink().tap(func(f ether.Frame) bool { return IsSpeech(f) && f.Kind == chain.Up })
	await := func(frames int, taps ...*Tap) {
		for _, t := range taps {
			had := len(t.captured())
			s.Await("speech arrives both ways", func() bool { return len(t.captured()) >= had+frames })
		}
	}
	await(1, before, top)
	event()
	await(framesAfter, after, top)
	return longestSilence(top.captured()), longestSilence(slices.Concat(before.captured(), after.captured()))
}

// longestSilence returns the longest gap between two arrivals, less the usual [packetTime].
func longestSilence(arrivals []capturedFrame) (longest time.Duration) {
	arrivals = slices.SortedFunc(slices.Values(arrivals), func(a, b capturedFrame) int { return a.at.Compare(b.at) })
	for i := 1; i < len(arrivals); i++ {
		longest = max(longest, arrivals[i].at.Sub(arrivals[i-1].at)-packetTime)
	}
	return longest.Round(time.Millisecond)
}

// AwaitSpeech waits until some more frames of speech have come down to a terminal's port.
func (p Port) AwaitSpeech(frames int) {
	t := p.tap(func(f ether.Frame) bool { return IsSpeech(f) && f.Kind == chain.Down })
	p.Host.site.Await("speech reaches "+p.Host.Name, func() bool { return len(t.captured()) >= frames })
}
