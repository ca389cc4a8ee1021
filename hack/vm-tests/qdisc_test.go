package vmtests

import (
	"encoding/json"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
)

type qdisc struct {
	Parent         string
	Packets, Drops int
}

func qdiscs(p lab.Port) (all []qdisc) {
	lab.Must(json.Unmarshal([]byte(run(p.Host, "tc -s -j qdisc show dev %s", p.Name)), &all))
	return all
}

func TestNetemLossAndDelay(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona, h, caller := newTop(s), s.Host("relay"), s.Host("terminal")
		up, above := s.Cable(h, "up", pona.Host, "eth1")
		down, below := s.Cable(h, "down", caller, "eth0")
		ports := []lab.Port{up, above, down, below}
		for _, p := range ports {
			run(p.Host, "tc qdisc add dev %s root netem loss 10%% delay 30ms 10ms", p.Name)
		}
		pona.AwaitReady()
		awaitVerified(h.Relay(pona.Daemon, `ports = ["up", "down"]`+lab.Address+room("down", "301")))

		lab.ExpectPlace(pona.roundTrip(caller), "3", "301")
		placed := pona.Status().Counters["calls_placed"]
		lab.Expect(placed == 1, "one call became %d", placed)
		lost := 0
		for _, p := range ports {
			lost += qdiscs(p)[0].Drops
		}
		lab.Expect(lost > 0, "netem lost nothing")
	})
}

func TestPrioQdiscPutsEveryFrameInBandZero(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona, h, caller := newTop(s), s.Host("relay"), s.Host("terminal")
		up, above := s.Cable(h, "up", pona.Host, "eth1")
		down, below := s.Cable(h, "down", caller, "eth0")
		ports := []lab.Port{up, above, down, below}
		for _, p := range ports {
			run(p.Host, "tc qdisc add dev %s root handle 1: prio", p.Name)
			for band := range 3 { // Each band gets its own qdisc, and so its own counters.
				run(p.Host, "tc qdisc add dev %s parent 1:%d pfifo", p.Name, band+1)
			}
		}
		pona.AwaitReady()
		awaitVerified(h.Relay(pona.Daemon, `ports = ["up", "down"]`))
		pona.roundTrip(caller)

		for _, p := range ports {
			sent := map[string]int{}
			for _, q := range qdiscs(p) {
				sent[q.Parent] = q.Packets
			}
			others := 0
			if p.Host == caller {
				others = 8 // The terminal sends a few LLDP frames in the call and in the callback.
			}
			lab.Expect(sent["1:1"] > 0 && sent["1:2"] <= others && sent["1:3"] == 0, "%s of %s sent these frames by class: %v", p.Name, p.Host.Name, sent)
		}
	})
}
