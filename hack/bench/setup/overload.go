package setup

import (
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/emsvc/emsvc/hack/bench/load"
	"github.com/emsvc/emsvc/hack/bench/paired"
	"github.com/emsvc/emsvc/internal/lab"
)

// Overload measures the speech in a full PONA's calls while new callers arrive. Each rate of arrival gets a freshly
// started PONA.
func Overload(out io.Writer, _ int) error {
	return overload(out, defaultSize, 250, 3*time.Second, 1, 1000, 3000, 5000)
}

func overload(out io.Writer, size siteSize, calls int, lasting time.Duration, rates ...int) error {
	heading, columns := fmt.Sprintf("%d calls at a full PONA; set-ups a second", calls), [][]figure(nil)
	for _, perSecond := range rates {
		heading += fmt.Sprint("\t", perSecond)
		if err := load.Run(func(in *lab.Site) {
			columns = append(columns, newLoadedSite(in, size, "").overloadWith(calls, perSecond, lasting))
		}); err != nil {
			return err
		}
	}
	return printColumns(out, heading, columns...)
}

// overloadWith fills the PONA, and measures its calls until the new callers have been told to try another PONA. They
// can arrive faster than the machine can reply, so those without a reply after replyTimeout are counted.
func (c *loadedSite) overloadWith(calls, perSecond int, lasting time.Duration) []figure {
	const replyTimeout = 10 * time.Second
	c.Connect(calls)
	c.PONA.Reload(`ports = ["eth*"]` + lab.Address + routing(calls))
	newCallers, waits := c.Swarm.Terminals(int(lasting.Seconds()*float64(perSecond))), []float64(nil)
	figures := c.measureSpeech(func() {
		c.dial(newCallers, perSecond)
		dialled := time.Now()
		for _, t := range newCallers {
			c.Await("a caller is told", func() bool { return !t.Progress().Waited.IsZero() || time.Since(dialled) > replyTimeout })
			if p := t.Progress(); !p.Waited.IsZero() {
				waits = append(waits, millis(p.Waited.Sub(p.Dialled)))
			}
		}
	})
	lab.Expect(len(waits) > 0, "nobody has been told")
	lab.Expect(c.PSAP.Calls() == calls, "%d calls have become %d", calls, c.PSAP.Calls())
	return append(figures, figure{"set-up to being told, median, ms", paired.Quantile(waits, 0.5)}, figure{"longest, ms", paired.Quantile(waits, 1)},
		figure{fmt.Sprint("not told ", replyTimeout, " after the last set-up"), float64(len(newCallers) - len(waits))})
}

// measureSpeech has all calls talk while during runs, and returns their loss and delay.
func (c *loadedSite) measureSpeech(during func()) []figure {
	cpu := load.CPU(c.Site.Site, c.PONA.PID())
	c.Clock.Talk(true)
	lasted := timed(during)
	c.Clock.Talk(false)
	spent := cpu()
	time.Sleep(diskWriteTime) // A packet that arrives later than this counts as lost.
	callers, centre := c.Swarm.Speech(), c.PSAP.Speech()
	sent, delays := callers.Sent+centre.Sent, slices.Concat(callers.Delays, centre.Delays)
	lab.Expect(len(delays) > 0, "nobody has heard anything")
	return []figure{
		{"packets of speech", float64(sent)}, {"lost, %", 100 * float64(sent-callers.Heard-centre.Heard) / float64(sent)},
		{"delay, median, ms", paired.Quantile(delays, 0.5)}, {"99th percentile, ms", paired.Quantile(delays, 0.99)},
		{"CPU, % of a core", 100 * spent.Seconds() / lasted.Seconds()},
	}
}
