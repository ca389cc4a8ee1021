package lab

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/pona"
)

// Daemon is a host's relay or PONA.
type Daemon struct {
	*Process
	Host    *Host
	program string
}

// Config returns the path of the daemon's configuration.
func (d *Daemon) Config() string { return d.Host.File(d.program + ".toml") }

// PinDir returns the directory in which the daemon's datapath is pinned.
func (d *Daemon) PinDir() string { return filepath.Join(d.Host.site.pins.Path(), d.Host.Name) }

// Configure writes the configuration. The lab supplies its directories and node address.
func (d *Daemon) Configure(config string) {
	h := d.Host
	h.Write(d.program+".toml", fmt.Sprintf("state_dir = \"state\"\npin_dir = %q\nnode = %q\n%s\n",
		d.PinDir(), h.Node, config))
}

// Command starts one of the daemon's commands, such as "status", with its configuration.
func (d *Daemon) Command(args ...string) *Process {
	return d.Host.Start(d.program, append(args, "--config", d.Config())...)
}

// Start runs the daemon, for the first time or again.
func (d *Daemon) Start() { d.Process = d.Command("run") }

// Reload writes a configuration, and waits until the daemon has applied it.
func (d *Daemon) Reload(config string) {
	before := d.Await("answers", func(node.Status) bool { return true }).Counters["reloads"]
	d.Configure(config)
	d.Signal(syscall.SIGHUP)
	d.AwaitCount("reloads", before+1)
}

// Count reads one of the daemon's counters.
func (d *Daemon) Count(counter string) uint64 {
	count, exists := d.Status().Counters[counter]
	Expect(exists, "%s has no counter %s", d.name, counter)
	return count
}

// AwaitCount waits until a counter has reached a number.
func (d *Daemon) AwaitCount(counter string, least uint64) {
	d.Await("counts "+counter, func(s node.Status) bool { return s.Counters[counter] >= least })
}

// ExpectCount waits until a counter has reached a number, and checks that it has not passed it.
// A daemon may count an event just after the test has seen its effect.
func (d *Daemon) ExpectCount(counter string, want uint64) {
	d.AwaitCount(counter, want)
	got := d.Count(counter)
	Expect(got == want, "%s of %s is %d, not %d", counter, d.name, got, want)
}

// AwaitRoute waits until a PONA has reached its first SIP route, and returns the transport and address that it used.
func (d *Daemon) AwaitRoute() (via string) {
	d.Host.site.Await(d.name+" reaches its route", func() bool {
		if status, err := control.Ask[pona.Status](d.Host.File("state")); err == nil {
			via = status.Routes[0].Via
		}
		return via != ""
	})
	return via
}

// AwaitAlarm waits for an alarm that contains some text, and returns the alarm.
func (d *Daemon) AwaitAlarm(text string) (alarm string) {
	d.Await("raises an alarm about "+text, func(s node.Status) bool {
		return slices.ContainsFunc(s.Alarms, func(a string) bool { alarm = a; return strings.Contains(a, text) })
	})
	return alarm
}

// Status asks the daemon for its status.
func (d *Daemon) Status() node.Status { return must(control.Ask[node.Status](d.Host.File("state"))) }

// Await waits until the daemon's status meets a condition.
func (d *Daemon) Await(what string, holds func(node.Status) bool) (status node.Status) {
	held := false
	defer func() {
		if !held {
			_ = status.Print(&d.log) // The scenario's error shows the end of this log.
			d.Host.site.processes = append(d.Host.site.processes, d.Process)
		}
	}()
	d.Host.site.Await(d.name+" "+what, func() bool {
		Expect(d.Running(), "%s has exited", d.name)
		var err error
		status, err = control.Ask[node.Status](d.Host.File("state"))
		held = err == nil && holds(status)
		return held
	})
	return status
}

// AwaitReady waits until the daemon reports that it can carry calls.
func (d *Daemon) AwaitReady() node.Status {
	return d.Await("is ready", func(s node.Status) bool { return s.Ready })
}

func (h *Host) daemon(program, config string) *Daemon {
	d := &Daemon{Host: h, program: program}
	d.Configure(config)
	d.Start()
	return d
}

// PONA starts a PONA.
func (h *Host) PONA(config string) *Daemon { return h.daemon("pona", config) }

// Relay starts a relay. If a PONA is given, that PONA enrolls the relay first.
func (h *Host) Relay(pona *Daemon, config string) *Daemon {
	if pona != nil {
		config = pona.Enroll(h) + config
	}
	return h.daemon("relay", config)
}

// KeyFile is the line of an enrolled relay's configuration that names its key.
const KeyFile = "key_file = \"relay.key\"\n"

// Enroll has a PONA enroll a host. It writes the host's key file, and returns the line of configuration that names the file.
func (d *Daemon) Enroll(h *Host) string {
	h.Write("relay.key", d.Command("enroll", h.Node.String()).Succeed())
	return KeyFile
}

// PSAP starts a test PSAP on one of the host's addresses, such as "192.0.2.2:5060".
func (h *Host) PSAP(address string) *psap.PSAP {
	p := must(psap.Listen(netip.MustParseAddrPort(address), h.Do))
	h.site.Defer(p.Close)
	return p
}
