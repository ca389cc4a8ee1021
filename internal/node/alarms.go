package node

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

func (n *Node) findAlarms(now time.Time) []string {
	alarms := []string{}
	raise := func(is bool, alarm string) {
		if is {
			alarms = append(alarms, alarm)
		}
	}
	raise(n.credentials == nil, fmt.Sprintf(
		"NOT ENROLLED: calls work, but this relay's hops are unverified; run `pona enroll %s` and set key_file", n.identity.Node))
	if r := n.registration; n.tap == nil && now.Sub(n.started) > settling {
		live, settled := n.state.Rank != link.NoRank, now.Sub(r.since) > settling
		raise(!live && n.state.Uplink == topology.Peer{}, "no way up: no PONA has been heard of")
		raise(!live && n.state.Uplink != topology.Peer{}, "no live way up: calls still go to the last uplink")
		raise(!r.registered && n.credentials != nil && n.router.Counts.FalseAnnouncement > 0,
			"a PONA of another site is heard: is key_file from this site's `pona enroll`?")
		raise(live && settled && !r.registered, "the PONA has not confirmed this relay's locations")
		raise(live && settled && n.credentials != nil && r.registered && !r.verified,
			"the PONA cannot verify this relay's hops: its key is revoked, or a relay above it has no good key")
	}
	for _, finding := range n.registration.findings {
		raise(true, locationCheck+finding)
	}
	n.advertising.alarms(raise)
	raise(n.testFails(now), "the test connection fails: the PONA does not answer, so calls from here would not get through")
	raise(n.console.problem != nil, fmt.Sprint("metrics are not served: ", n.console.problem))
	n.switchAlarms(now, raise)
	n.alerts.alarms(raise)
	alarms = append(alarms, n.airtime.Report().Alarms...)
	raise(n.gpsd.problem != "", n.gpsd.alarm())
	raise(len(n.ports) == 0, "no interface matches ports")
	for _, name := range n.missing {
		raise(len(n.ports) > 0, "there is no interface "+name)
	}
	var names []string
	used := map[string]bool{}
	for _, p := range n.ports {
		names, used[n.config.portTable(p.name)] = append(names, p.name), true
		raise(p.queue.queueing == FIFOQueue, fmt.Sprintf("port %s has a queue that ignores priority, so calls suffer when it is full: %s", p.name, p.queue.remedy))
		for _, vlan := range p.filtered {
			raise(true, fmt.Sprintf("port %s filters out VLAN %d: run `ip link add link %[1]s name vlan%[2]d up type vlan id %[2]d`", p.name, vlan))
		}
		raise(p.mtu < chain.MaxFrame, fmt.Sprintf("port %s has an MTU of %d, and long chains need %d", p.name, p.mtu, chain.MaxFrame))
		raise(p.unmarked, fmt.Sprintf("port %s sends no 802.1p priority: run `ip link set %[1]s type vlan egress-qos-map %d:%d`",
			p.name, ether.LinuxPriority(n.config.Priority), n.config.Priority))
		raise(errors.Is(p.unhooked, bpf.ErrNoXDP), fmt.Sprintf("port %s uses tc: %v", p.name, p.unhooked))
		raise(p.failure() != nil, fmt.Sprintf("port %s: %v", p.name, p.failure()))
	}
	room := n.config.Location.Room
	raise(room != "" && len(n.ports) > 0 && n.portWhere(func(p *port) bool { return p.report.Location.Room != "" }) == nil,
		"the room in [location] is given for radios only, since a cable may lead anywhere: put it in [port.NAME.location]")
	for _, table := range slices.Sorted(maps.Keys(n.config.Port)) {
		raise(!used[table] && !strings.ContainsAny(table, "*?["), fmt.Sprintf("[%s] is for no port that we have; those are %s",
			config.Key{"port", table}, strings.Join(names, ", ")))
	}
	raise(n.problems.reload != nil, fmt.Sprint("not reloaded, so the old configuration stands: ", n.problems.reload))
	raise(n.problems.confine != nil, fmt.Sprint("NOT CONFINED: ", n.problems.confine))
	raise(n.problems.ports != nil, fmt.Sprint("following the interfaces: ", n.problems.ports))
	raise(n.problems.datapath != nil, fmt.Sprint("updating the datapath: ", n.problems.datapath))
	raise(n.problems.disk != nil, "cannot write to "+n.config.StateDir+": after a reboot, callbacks may be lost")
	return alarms
}

const locationCheck = "location check: "

// withoutAddresses is for the log, since a relay may stand in somebody's home.
func withoutAddresses(alarm string) string {
	if finding, is := strings.CutPrefix(alarm, locationCheck); is {
		subject, _, _ := strings.Cut(finding, ": ")
		return locationCheck + subject + ": see `relay status`"
	}
	return alarm
}

func (n *Node) logAlarms(now time.Time) {
	alarms := n.findAlarms(now)
	for _, alarm := range alarms {
		if !slices.Contains(n.alarms, alarm) {
			n.log.Warn(withoutAddresses(alarm))
		}
	}
	for _, alarm := range n.alarms {
		if !slices.Contains(alarms, alarm) {
			n.log.Info("cleared", "alarm", withoutAddresses(alarm))
		}
	}
	n.alarms = alarms
}
