package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// BenchmarkAlertTo100Relays times from the start of `pona alerts add` until each relay's terminal has printed the alert.
// The relays are ten chains, ten deep.
func BenchmarkAlertTo100Relays(b *testing.B) {
	const chains, depth, size = 10, 10, 10_000
	testenv.Root(b)
	testenv.Check(b, lab.Run(b.Context(), installed, func(s *lab.Site) {
		above := newTop(s)
		key := above.siteKey()
		var relays []*lab.Daemon
		var phones []*lab.Phone
		for c := range chains {
			parent := above.Host
			port := fmt.Sprint("eth", c+1)
			for d := range depth {
				h := s.Host(fmt.Sprint("relay", c, "-", d))
				s.Cable(h, "up", parent, port)
				phones = append(phones, plugTerminal(s, h).SOS("listen", "--site-key", key))
				relays = append(relays, h.Relay(above.Daemon, room("301", "")))
				relays[len(relays)-1].AwaitReady()
				parent, port = h, "down2"
			}
		}
		sent := func() (pieces uint64) {
			for _, relay := range relays {
				pieces += relay.Count("alert_pieces_sent")
			}
			return pieces + above.Count("alert_pieces_sent")
		}
		var took []time.Duration
		before := sent()
		fetched := relays[0].Count("alert_pieces_fetched")
		for round := 1; b.Loop(); round++ {
			started := time.Now()
			above.addAlert(paddedAlert(fmt.Sprint("storm-", round), size))
			for _, phone := range phones {
				s.Await("every terminal has it", func() bool { return strings.Count(phone.Output(), `"active":true`) == round })
			}
			took = append(took, time.Since(started))
		}
		needed := relays[0].Count("alert_pieces_fetched") - fetched
		lab.Expect(int(needed) >= len(took)*size/link.PieceSize, "the alerts came in %d pieces", needed)
		crossings := float64(sent()-before) / float64(needed) / float64(len(relays)+len(phones))
		b.ReportMetric(crossings, "crossings/link")
		if crossings > 1 {
			b.Errorf("each link was crossed %.3f times", crossings)
		}
		b.Log("rounds:", took)
		slices.Sort(took)
		median, worst := took[len(took)/2], took[len(took)-1]
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(float64(median.Milliseconds()), "ms/median")
		b.ReportMetric(float64(worst.Milliseconds()), "ms/worst")
		if median > time.Second {
			b.Errorf("it took %v", median)
		}
	}))
}
