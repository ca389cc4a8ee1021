package speech

import (
	"cmp"
	"fmt"
	"io"
	"runtime"
	"time"

	"github.com/emsvc/emsvc/hack/bench/load"
	"github.com/emsvc/emsvc/hack/bench/paired"
	"github.com/emsvc/emsvc/internal/lab"
)

// Packet compares a PONA's CPU time per audio packet with rtpengine's. With few calls, that is mostly the cost of
// waking up.
func Packet(out io.Writer, rounds int) error {
	for _, calls := range []int{10, 100, 500} {
		if err := comparePackets(out, cmp.Or(rounds, 9), calls, 500*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

func comparePackets(out io.Writer, rounds, calls int, length time.Duration) error {
	return load.Run(func(in *lab.Site) {
		s, pona := newPONA(in)
		s.Connect(calls)
		// Which of rtpengine's settings is cheaper depends on the load, so the PONA is compared with both.
		names := []string{"PONA", "rtpengine, one thread", "rtpengine, one a core"}
		relays := []mediaRelay{pona, newRTPEngine(in, calls, 1), newRTPEngine(in, calls, max(runtime.NumCPU(), 2))}
		for _, c := range relays {
			c.talk(length) // In this turn, which is not counted, each learns its peers and warms its caches.
		}
		turns := make([][]turn, len(relays))
		lab.Must(paired.Rotate(rounds, len(relays), func(i int) error {
			turns[i] = append(turns[i], relays[i].talk(length))
			return nil
		}))
		report := func(title, unit string, atMost float64, value func(turn) float64) {
			table := paired.Table{Title: fmt.Sprintf("%d calls: %s", calls, title), Unit: unit}
			for i, name := range names {
				table.Series = append(table.Series, series(name, turns[i], value))
				if i > 0 && atMost > 0 {
					table.Ratios = append(table.Ratios, paired.Ratio{Of: names[0], To: name, AtMost: atMost})
				}
			}
			lab.Must(table.Print(out))
		}
		report("CPU", "µs a packet", 1, func(t turn) float64 { return t.perPacket(t.cpu) })
		report("with the senders' kernel time", "µs a packet", 1, func(t turn) float64 { return t.perPacket(t.cpu + t.callers.Sending + t.psap.Sending) })
		report("median delay", "ms", 0, func(t turn) float64 { return paired.Quantile(t.delays(), 0.5) })
		report("loss", "%", 0, turn.lost)
	})
}

func series(name string, turns []turn, value func(turn) float64) paired.Series {
	s := paired.Series{Name: name}
	for _, t := range turns {
		s.Values = append(s.Values, value(t))
	}
	return s
}
