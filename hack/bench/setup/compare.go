package setup

import (
	"cmp"
	"io"
	"time"

	"github.com/emsvc/emsvc/hack/bench/load"
	"github.com/emsvc/emsvc/hack/bench/paired"
	"github.com/emsvc/emsvc/internal/lab"
)

// contender is a server that turns a caller's first packet into an INVITE at a PSAP: a PONA or Kamailio.
type contender struct {
	name    string
	psap    *load.PSAP
	cpu     func() time.Duration
	prepare func(calls int) batch
}

// batch is a number of calls that are ready to be dialled.
type batch struct {
	dial          func(i int) (sent time.Time)
	await, hangUp func()
}

func (c *loadedSite) contender() contender {
	return contender{name: "PONA", psap: c.PSAP, cpu: load.CPU(c.Site.Site, c.PONA.PID()), prepare: func(calls int) batch {
		terminals := c.Swarm.Terminals(calls)
		return batch{
			dial: func(i int) time.Time {
				c.Swarm.Dial(terminals[i])
				return terminals[i].Progress().Dialled
			},
			await: func() { c.awaitAnswers(terminals) },
			hangUp: func() {
				c.hangUp(terminals)
				c.Swarm.Forget(terminals...)
				time.Sleep(diskWriteTime) // The PONA's disk writes must not fall into Kamailio's turn.
			},
		}
	}}
}

// delays makes calls one after another, and returns the microseconds until each one's INVITE.
func (c contender) delays(in *lab.Site, calls int) (delays []float64) {
	const perSecond = 250
	invited, b := make(chan time.Time, calls), c.prepare(calls)
	c.psap.OnInvite(func(call *load.Call) { invited <- call.Invited })
	defer c.psap.OnInvite(nil)
	paced(calls, perSecond, func(i int) {
		sent := b.dial(i)
		delays = append(delays, micros(lab.Receive(in, c.name+"'s INVITE", invited).Sub(sent)))
	})
	b.await()
	b.hangUp()
	return delays
}

// rate returns calls set up per CPU second. It counts the CPU time until the calls are answered and written to disk.
func (c contender) rate(calls int) float64 {
	const perSecond = 1000
	b, before := c.prepare(calls), c.cpu()
	paced(calls, perSecond, func(i int) { b.dial(i) })
	b.await()
	time.Sleep(diskWriteTime)
	spent := c.cpu() - before
	b.hangUp()
	return float64(calls) / spent.Seconds()
}

// Compare measures call set-up in a PONA, and in Kamailio with its lost module, which speaks HELD and LoST.
func Compare(out io.Writer, rounds int) error {
	return compare(out, defaultSize, cmp.Or(rounds, 11), 200, 500)
}

func compare(out io.Writer, size siteSize, rounds, timedCalls, countedCalls int) error {
	return load.Run(func(in *lab.Site) {
		c := newLoadedSite(in, size, "")
		k := newKamailio(c.Site)
		contenders := []contender{c.contender(), k.contender()}
		table := func(title, unit string, target paired.Ratio) paired.Table {
			target.Of, target.To = contenders[0].name, contenders[1].name
			return paired.Table{Title: title, Unit: unit, Series: []paired.Series{{Name: target.Of}, {Name: target.To}}, Ratios: []paired.Ratio{target}}
		}
		tables := []paired.Table{
			table("Set-up to INVITE, median", "µs", paired.Ratio{AtMost: 0.5}),
			table("Set-up to INVITE, 99th percentile", "µs", paired.Ratio{AtMost: 0.5}),
			table("Calls set up", "per CPU second", paired.Ratio{AtLeast: 1}),
		}
		for _, one := range contenders {
			one.delays(in, timedCalls/4) // This warm-up opens their connections.
		}
		lab.Must(paired.Rotate(rounds, len(contenders), func(i int) error {
			delays := contenders[i].delays(in, timedCalls)
			for t, value := range []float64{paired.Quantile(delays, 0.5), paired.Quantile(delays, 0.99), contenders[i].rate(countedCalls)} {
				tables[t].Series[i].Values = append(tables[t].Series[i].Values, value)
			}
			return nil
		}))
		c.expectRealWork()
		k.expectRealWork()
		for _, t := range tables {
			lab.Must(t.Print(out))
		}
	})
}
