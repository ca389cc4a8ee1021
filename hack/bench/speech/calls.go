package speech

import (
	"cmp"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/emsvc/emsvc/hack/bench/load"
	"github.com/emsvc/emsvc/hack/bench/paired"
	"github.com/emsvc/emsvc/internal/lab"
)

const (
	maxLostPercent  = 0.1
	maxBytesPerCall = 100_000
	// minOfferedPercent makes sure that the generator kept up. If it fell behind, a slow PONA would seem to pass.
	minOfferedPercent = 99.0
)

// Calls measures a PONA with 100 calls, and another with 1,000. The calls talk for one second per round.
func Calls(out io.Writer, rounds int) error {
	return holdCalls(out, time.Duration(cmp.Or(rounds, 20))*time.Second, 100, 1000)
}

// loadResult is what a number of calls cost a freshly started PONA.
type loadResult struct {
	turn
	calls      int
	idle, busy usage
}

func (h loadResult) perCall(of func(usage) int) float64 {
	return float64(of(h.busy)-of(h.idle)) / float64(h.calls)
}

func holdCalls(out io.Writer, length time.Duration, few, many int) error {
	held := []loadResult{{calls: few}, {calls: many}}
	for i := range held {
		h := &held[i]
		if err := load.Run(func(in *lab.Site) {
			s, pona := newPONA(in)
			s.Connect(1) // What only the first call allocates counts as idle usage.
			h.idle = usageOf(s)
			s.Connect(h.calls - 1)
			h.turn = pona.talk(length)
			h.busy = usageOf(s)
		}); err != nil {
			return err
		}
	}
	table := tabwriter.NewWriter(out, 12, 0, 2, ' ', 0)
	row := func(name, format string, value func(loadResult) float64, target string, met func(float64) bool) {
		small, large := value(held[0]), value(held[1])
		if met != nil {
			target += ": " + paired.Verdict(met(small) && met(large))
		}
		fmt.Fprintf(table, "  %s\t"+format+"\t"+format+"\t%s\n", name, small, large, target)
	}
	plain := func(name, format string, value func(loadResult) float64) { row(name, format, value, "", nil) }
	fmt.Fprintf(table, "\nG.711 calls, for %s\t%d\t%d\t\n", length, few, many)
	row("packets offered, % of the real rate", "%.1f", func(h loadResult) float64 {
		return 100 * float64(h.sent()) / (length.Seconds() * float64(2*load.PacketRate*h.calls))
	}, fmt.Sprint("at least ", minOfferedPercent), func(v float64) bool { return v >= minOfferedPercent })
	row("lost, %", "%.4f", loadResult.lost, fmt.Sprint("under ", maxLostPercent), func(v float64) bool { return v < maxLostPercent })
	plain("delay, median ms", "%.2f", func(h loadResult) float64 { return paired.Quantile(h.delays(), 0.5) })
	plain("delay, 99th percentile ms", "%.2f", func(h loadResult) float64 { return paired.Quantile(h.delays(), 0.99) })
	plain("CPU, % of one core", "%.1f", func(h loadResult) float64 { return 100 * h.cpu.Seconds() / length.Seconds() })
	plain("CPU, µs a packet", "%.2f", func(h loadResult) float64 { return h.perPacket(h.cpu) })
	plain("resident with one call, MB", "%.1f", func(h loadResult) float64 { return float64(h.idle.resident) / 1e6 })
	plain("resident, MB", "%.1f", func(h loadResult) float64 { return float64(h.busy.resident) / 1e6 })
	row("resident, kB more a call", "%.1f", func(h loadResult) float64 { return h.perCall(func(u usage) int { return u.resident }) / 1e3 },
		fmt.Sprint("under ", maxBytesPerCall/1000), func(v float64) bool { return v < maxBytesPerCall/1000 })
	plain("goroutines a call", "%.1f", func(h loadResult) float64 { return h.perCall(func(u usage) int { return u.goroutines }) })
	plain("descriptors a call", "%.1f", func(h loadResult) float64 { return h.perCall(func(u usage) int { return u.descriptors }) })
	return table.Flush()
}
