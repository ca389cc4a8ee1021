package setup

import (
	"context"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/hack/bench/load"
	"github.com/emsvc/emsvc/hack/bench/paired"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/pona"
)

// Relays registers 10,000 simulated relays with one PONA. It then measures the PONA for a minute, in which each of its
// periodic jobs runs.
func Relays(out io.Writer, _ int) error { return relays(out, 10_000, time.Minute) }

func relays(out io.Writer, count int, watch time.Duration) error {
	return measureAtTwoSizes(out, "Relays", count, func(in *lab.Site, n int) []figure {
		const perSecond = 1000
		c := newLoadedSite(in, siteSize{ports: 1, rows: 1}, "")
		f, top := newRelaySimulator(c, node.DefaultTestInterval), c.Relay.Status()
		planned := f.plan(chain.Hop{Node: top.Node, Port: portNamed(top, "eth1").Number, Medium: chain.MediumEthernet}, n)
		cpu, empty := load.CPU(in, c.PONA.PID()), c.memory()
		took := timed(func() {
			paced(n, perSecond, func(i int) { f.start(planned[i]) })
			c.Await("every relay is registered and verified", func() bool { return f.allRegistered(n) })
		})
		registering := cpu()
		time.Sleep(watch / 20) // The PONA refreshes its routes after the registrations.
		f.takeTraffic()
		before := cpu()
		time.Sleep(watch)
		steady, sent := cpu()-before, f.takeTraffic()
		status, err := control.Ask[pona.Status](c.state)
		lab.Must(err)
		lab.Expect(len(status.Unreachable) == 0, "%d relays fail their tests", len(status.Unreachable))
		figures := []figure{
			{"all registered after, s", took.Seconds()}, {"CPU to register one, µs", micros(registering) / float64(n)},
			{"then, frames a second, both ways", float64(sent.frames) / watch.Seconds()}, {"kbit/s, both ways", float64(sent.bytes) * 8 / 1e3 / watch.Seconds()},
			{"CPU, % of a core", 100 * steady.Seconds() / watch.Seconds()},
			{"memory added, MB", float64(c.memory()-empty) / 1e6}, {"locations.db, MB", float64(c.fileSize("locations.db")) / 1e6},
			{"set-up to INVITE, median, µs", paired.Quantile(c.contender().delays(in, max(n/100, 1)), 0.5)},
		}
		return append(figures, c.timeQueries()...)
	})
}

// timeQueries times the commands and console requests that an operator would use.
func (c *loadedSite) timeQueries() []figure {
	figures := []figure{
		{"pona status, ms", millis(timed(func() { c.PONA.Command("status").Succeed() }))},
		{"pona audit, ms", millis(timed(func() { lab.Expect(c.PONA.Command("audit").Wait() <= 1, "the audit has failed") }))}, // Exit status 1 means that it has findings.
	}
	key := c.PONA.ConsoleKey("bench", "viewer")
	client := http.Client{Transport: &http.Transport{
		DisableKeepAlives: true, DialContext: func(_ context.Context, _, address string) (net.Conn, error) { return c.PONA.Host.Dial(address) },
	}}
	for _, path := range []string{"/api/v1/overview", "/api/v1/nodes"} {
		request, err := http.NewRequest(http.MethodGet, "http://"+lab.ConsoleAddress+path, nil)
		lab.Must(err)
		request.Header.Set("Authorization", "Bearer "+key)
		figures = append(figures, figure{path + ", ms", millis(timed(func() {
			response, err := client.Do(request)
			lab.Must(err)
			defer response.Body.Close()
			_, err = io.Copy(io.Discard, response.Body)
			lab.Expect(err == nil && response.StatusCode == http.StatusOK, "%s got %s, %v", path, response.Status, err)
		}))})
	}
	return figures
}
