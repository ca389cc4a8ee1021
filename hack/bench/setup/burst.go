package setup

import (
	"io"
	"time"

	"github.com/emsvc/emsvc/hack/bench/load"
	"github.com/emsvc/emsvc/hack/bench/paired"
	"github.com/emsvc/emsvc/internal/lab"
)

// Burst makes 1,000 calls in one second. Each call talks as soon as it is answered.
func Burst(out io.Writer, _ int) error { return burst(out, defaultSize, 1000, 1000) }

func burst(out io.Writer, size siteSize, calls, leastPerSecond int) error {
	return measureAtTwoSizes(out, "Set-ups in a burst", calls, func(in *lab.Site, n int) []figure {
		c := newLoadedSite(in, size, "")
		terminals, cpu, memory := c.Swarm.Terminals(n), load.CPU(in, c.PONA.PID()), c.memory()
		c.Clock.Talk(true)
		dialling := timed(func() { c.dial(terminals, n*leastPerSecond/calls) })
		c.awaitAnswers(terminals)
		spent, grown := cpu(), c.memory()-memory
		c.Clock.Talk(false)
		var waits []float64
		for _, t := range terminals {
			waits = append(waits, millis(t.Progress().Answered.Sub(t.Progress().Dialled)))
		}
		connected := c.PSAP.Calls()
		lab.Expect(connected == n, "the PSAP has %d calls of %d", connected, n)
		c.expectRealWork()
		return []figure{
			{"dialled within, s", dialling.Round(10 * time.Millisecond).Seconds()}, {"connected", float64(connected)},
			{"set-up to answer, median, ms", paired.Quantile(waits, 0.5)}, {"99th percentile, ms", paired.Quantile(waits, 0.99)}, {"longest, ms", paired.Quantile(waits, 1)},
			{"CPU with their speech, ms", millis(spent)}, {"memory added, MB", float64(grown) / 1e6},
		}
	})
}
