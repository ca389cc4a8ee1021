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
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/location"
)

const (
	// locationCheck starts each alarm that passes on a finding of the PONA's.
	locationCheck   = "location check: "
	slowKernelAlarm = "the kernel is slow to answer requests about interfaces: changes to the ports and the configuration are delayed; look in `dmesg` for a driver that is stuck"
	restartAdvice   = "restart the daemon if this alarm does not clear"
)

// alarmList collects the texts of alarms.
type alarmList []string

func (a *alarmList) add(texts ...string) { *a = append(*a, texts...) }

func (a *alarmList) addIf(stands bool, text string) {
	if stands {
		a.add(text)
	}
}

// addError adds an alarm that gives the error and then what to do about it, unless err is nil.
func (a *alarmList) addError(prefix string, err error, advice string) {
	if err != nil {
		a.add(prefix + err.Error() + "; " + advice)
	}
}

// alarms returns those that stand now, except for those about failed tasks. The result is never nil.
func (l *loop) alarms(now time.Time) []string {
	n, alarms := l.node, alarmList{}
	alarms.add(l.role.alarms(l, now)...)
	alarms.add(n.alerts.Alarms()...)
	alarms.add(n.airtime.Report().Alarms...)
	alarms.add(n.gpsd.Report().Alarms(l.position != location.LCI{})...)
	alarms.addIf(len(l.ports) == 0, "no interface matches ports: set ports to names that `ip link` shows")
	for _, name := range l.missing {
		alarms.addIf(len(l.ports) > 0, "there is no interface "+name+": create it, or correct its name in ports")
	}
	for _, p := range l.ports {
		alarms.add(p.alarms(l.config.Priority)...)
	}
	alarms.add(unusedSettings(&l.config, l.ports)...)
	alarms.addError("not reloaded, so the old configuration is still in use: ", l.problems.reload, "correct the file and reload, or restart the daemon")
	alarms.addError("NOT CONFINED: ", l.problems.confine, "emergency-only ports may pass other traffic, so disable them until this is fixed")
	alarms.addError("cannot read the network interfaces: ", l.problems.ports, restartAdvice)
	alarms.addIf(l.kernel.isSlow(now), slowKernelAlarm)
	alarms.addError("cannot update the datapath: ", l.problems.datapath, restartAdvice)
	alarms.addIf(n.saver.failing.Load(), "cannot write to "+l.config.StateDir+": after a reboot, callbacks may be lost; check that the disk is writable and has free space")
	return alarms
}

func (p *port) alarms(priority uint8) (alarms alarmList) {
	if p.Queue.Queueing == FIFOQueue {
		alarms.add(fmt.Sprintf("port %s has a queue that ignores priority, so calls suffer when it is full: %s", p.Name, p.Queue.Remedy))
	}
	for _, vlan := range p.FilteredVLANs {
		alarms.add(fmt.Sprintf("port %s filters out VLAN %d: run `ip link add link %[1]s name vlan%[2]d up type vlan id %[2]d`", p.Name, vlan))
	}
	if p.MTU < chain.MaxFrame {
		alarms.add(fmt.Sprintf("port %s has an MTU of %d, and long chains need %d: run `ip link set dev %[1]s mtu 1280`", p.Name, p.MTU, chain.MaxFrame))
	}
	if p.Unmarked {
		alarms.add(fmt.Sprintf("port %s sends no 802.1p priority: run `ip link set %[1]s type vlan egress-qos-map %d:%d`",
			p.Name, ether.LinuxPriority(priority), priority))
	}
	if errors.Is(p.hookErr, bpf.ErrNoXDP) {
		alarms.addError("port "+p.Name+" uses tc: ", p.hookErr, `calls work; set hook = "tc" for this port to clear the alarm`)
	}
	alarms.addError("port "+p.Name+": ", p.failure(), "run the doctor command to check the port and the kernel")
	return alarms
}

// unusedSettings returns alarms about the parts of a configuration that apply to no port.
func unusedSettings(c *Config, list portList) (alarms alarmList) {
	roomIsUsed := slices.ContainsFunc(list, func(p *port) bool { return p.report.Location.Room != "" })
	alarms.addIf(c.Location.Room != "" && len(list) > 0 && !roomIsUsed,
		"the room in [location] applies only to callers on radio ports, because a cable may lead anywhere: put it in [port.NAME.location]")
	var names []string
	used := map[string]bool{}
	for _, p := range list {
		names = append(names, p.Name)
		used[c.portTable(p.Name)] = true
	}
	for _, table := range slices.Sorted(maps.Keys(c.Port)) {
		if !used[table] && !ports.IsPattern(table) {
			alarms.add(fmt.Sprintf("[%s] matches no port: correct its name, or add the interface to ports; the ports are %s", config.Key{"port", table}, strings.Join(names, ", ")))
		}
	}
	return alarms
}

// logAlarms logs the alarms that have been raised or cleared since it was last called.
func (l *loop) logAlarms(now time.Time) {
	alarms := l.alarms(now)
	for _, alarm := range alarms {
		if !slices.Contains(l.loggedAlarms, alarm) {
			l.log.Warn(withoutAddresses(alarm))
		}
	}
	for _, alarm := range l.loggedAlarms {
		if !slices.Contains(alarms, alarm) {
			l.log.Info("cleared", "alarm", withoutAddresses(alarm))
		}
	}
	l.loggedAlarms = alarms
}

// withoutAddresses removes street addresses from an alarm for the log, because a relay may be in somebody's home.
func withoutAddresses(alarm string) string {
	if finding, is := strings.CutPrefix(alarm, locationCheck); is {
		subject, _, _ := strings.Cut(finding, ": ")
		return locationCheck + subject + ": see `relay status`"
	}
	return alarm
}
