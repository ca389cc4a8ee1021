package e2e

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
)

// fault breaks something. It returns the name of what it broke, and a function that repairs it.
type fault func() (what string, repair func())

// layer is the PONAs, the relays or the NATS servers. Each has at most one fault at a time, so that a call always has a path.
type layer struct {
	faults map[string]fault
	repair func()
}

type faultInjector struct {
	random *rand.Rand
	layers []*layer
	counts map[string]int
	ponas  []*lab.PairedPONA
	log    []string
}

func newFaultInjector(site *lab.PONAPair, aps []*lab.Daemon, random *rand.Rand) *faultInjector {
	h := &faultInjector{random: random, counts: map[string]int{}, ponas: []*lab.PairedPONA{site.West, site.East}}
	h.layers = []*layer{{faults: h.ponaFaults(site)}, {faults: h.relayFaults(aps)}, {faults: h.natsFaults(site)}}
	return h
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func cut(h *lab.Host, from ...lab.Switch) (repair func()) {
	connect := func(on bool) {
		for _, s := range from {
			s.Connect(h, on)
		}
	}
	connect(false)
	return func() { connect(true) }
}

func (h *faultInjector) ponaFaults(site *lab.PONAPair) map[string]fault {
	on := func(f func(*lab.PairedPONA) func()) fault {
		return func() (string, func()) {
			p := pick(h.random, h.ponas)
			return p.Host.Name, f(p)
		}
	}
	die := func(p *lab.PairedPONA, kill func()) func() {
		kill()
		h.log = append(h.log, p.Log())
		return p.PowerOn
	}
	return map[string]fault{
		"PONA killed":         on(func(p *lab.PairedPONA) func() { return die(p, p.Kill) }),
		"PONA's machine dead": on(func(p *lab.PairedPONA) func() { return die(p, p.PowerOff) }),
		"PONA cut from NATS":  on(func(p *lab.PairedPONA) func() { return cut(p.Host, site.Backbone) }),
		"PONA cut from LAN":   on(func(p *lab.PairedPONA) func() { return cut(p.Host, p.LAN) }),
	}
}

func (h *faultInjector) relayFaults(aps []*lab.Daemon) map[string]fault {
	on := func(f func(*lab.Daemon) func()) fault {
		return func() (string, func()) {
			ap := pick(h.random, aps)
			return ap.Host.Name, f(ap)
		}
	}
	return map[string]fault{
		"relay killed":  on(func(ap *lab.Daemon) func() { ap.Kill(); return ap.Start }),
		"relay cut off": on(func(ap *lab.Daemon) func() { return cut(ap.Host, h.ponas[0].LAN, h.ponas[1].LAN) }),
		"uplink pulled": on(func(ap *lab.Daemon) func() {
			lan := pick(h.random, h.ponas).LAN
			lab.Must(lan.SetUp(ap.Host.Name, false))
			return func() { lab.Must(lan.SetUp(ap.Host.Name, true)) }
		}),
	}
}

func (h *faultInjector) natsFaults(site *lab.PONAPair) map[string]fault {
	servers := site.Servers.Nodes
	return map[string]fault{
		"NATS server killed": func() (string, func()) {
			server := pick(h.random, servers)
			server.Kill()
			return server.Host.Name, server.Start
		},
		"NATS server cut off": func() (string, func()) {
			server := pick(h.random, servers)
			return server.Host.Name, cut(server.Host, site.Backbone)
		},
		"all NATS killed": func() (string, func()) {
			for _, server := range servers {
				server.Kill()
			}
			return "", func() {
				for _, server := range servers {
					server.Start()
				}
			}
		},
	}
}

// run breaks or repairs one layer about twice a second. The seed determines the order of the faults, but not their timing relative
// to the calls.
func (h *faultInjector) run(until <-chan struct{}) {
	const shortest, spread = 200, 600 // milliseconds
	for {
		select {
		case <-until:
			return
		case <-time.After(time.Duration(shortest+h.random.IntN(spread)) * time.Millisecond):
		}
		l := pick(h.random, h.layers)
		if l.repair != nil {
			l.repair()
			l.repair = nil
			continue
		}
		name := pick(h.random, slices.Sorted(maps.Keys(l.faults)))
		h.counts[name]++
		what, repair := l.faults[name]()
		h.note(name + " " + what)
		l.repair = func() {
			repair()
			h.note("mended: " + name + " " + what)
		}
	}
}

func (h *faultInjector) note(event string) { h.log = append(h.log, stamped("%s\n", event)) }

func stamped(format string, details ...any) string {
	return "time=" + time.Now().Format("2006-01-02T15:04:05.000Z07:00 ") + fmt.Sprintf(format, details...)
}

// history returns the faults and the PONAs' logs, merged by time.
func (h *faultInjector) history() string {
	all := strings.Join(h.log, "") + h.ponas[0].Log() + h.ponas[1].Log()
	return strings.Join(slices.Sorted(strings.Lines(all)), "")
}
