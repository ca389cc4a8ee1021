package setup

import (
	"io"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/hack/bench/load"
	"github.com/emsvc/emsvc/hack/bench/paired"
	"github.com/emsvc/emsvc/internal/lab"
)

// Bindings makes 100,000 calls, restarts the PONA, and calls some of the callers back.
func Bindings(out io.Writer, _ int) error { return bindings(out, defaultSize, 100_000) }

func bindings(out io.Writer, size siteSize, count int) error {
	return measureAtTwoSizes(out, "Live bindings", count, func(in *lab.Site, n int) []figure {
		c := newLoadedSite(in, size, "")
		empty, cpu := c.memory(), load.CPU(in, c.PONA.PID())
		sample := c.leaveBindings(n)
		spent, busy := cpu(), c.memory()
		c.expectRealWork()
		c.PONA.Stop()
		start := timed(func() {
			c.PONA.Start()
			c.PONA.AwaitReady()
		})
		c.PONA.AwaitRoute()
		afterRestart, rings := c.memory(), c.callBack(sample)
		return []figure{
			{"CPU for a call with its hang-up, µs", micros(spent) / float64(n)},
			{"memory added as the last call ends, MB", float64(busy-empty) / 1e6}, {"memory after a restart, MB", float64(afterRestart) / 1e6},
			{"bindings.db, MB", float64(c.fileSize("bindings.db")) / 1e6}, {"calls.db, MB", float64(c.fileSize("calls.db")) / 1e6},
			{"start, ms", millis(start)},
			{"callback to ringing, median, ms", paired.Quantile(rings, 0.5)}, {"longest, ms", paired.Quantile(rings, 1)},
		}
	})
}

// pastCall is both ends of a call that has ended.
type pastCall struct {
	terminal *load.Terminal
	call     *load.Call
}

// leaveBindings makes and ends calls in a hundred batches or more, and returns one call of each batch.
func (c *loadedSite) leaveBindings(count int) (sample []pastCall) {
	const perSecond = 4000
	for size := min(max(count/100, 1), 500); count > 0; count -= size {
		terminals := c.Swarm.Terminals(min(size, count))
		invited := c.expectCall(terminals[0].MAC)
		c.dial(terminals, perSecond)
		c.awaitAnswers(terminals)
		c.hangUp(terminals)
		c.Swarm.Forget(terminals[1:]...)
		sample = append(sample, pastCall{terminals[0], lab.Receive(c.Site.Site, "an INVITE", invited)})
	}
	return sample
}

func (c *loadedSite) expectCall(from chain.MAC) <-chan *load.Call {
	invited := make(chan *load.Call, 1)
	c.PSAP.OnInvite(func(call *load.Call) {
		if call.Device == from && len(invited) == 0 {
			invited <- call
		}
	})
	return invited
}

// callBack returns the milliseconds from each INVITE until its terminal has the callback.
func (c *loadedSite) callBack(sample []pastCall) (rings []float64) {
	fresh := c.Swarm.Terminals(1) // Its call gives the PSAP a TCP connection to the restarted PONA.
	invited := c.expectCall(fresh[0].MAC)
	c.Swarm.Dial(fresh...)
	over := *lab.Receive(c.Site.Site, "an INVITE", invited)
	for _, past := range sample {
		over.Contact = past.call.Contact
		began := time.Now()
		c.PSAP.CallBack(&over)
		c.Await("a callback rings", func() bool { return past.terminal.Progress().CalledBack })
		rings = append(rings, millis(past.terminal.Progress().Answered.Sub(began)))
	}
	return rings
}
