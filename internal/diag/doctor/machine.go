package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/util/shell"
)

const (
	systemBPFFS  = "/sys/fs/bpf"
	minFreeBytes = 1 << 20 // a relay's files are a few kB, but a PONA's databases grow by megabytes
	asRoot       = "run this as root"
)

// earliestPlausible is a date in the past. A clock that shows an earlier time was never set.
var earliestPlausible = time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)

func denied(err error) bool { return errors.Is(err, fs.ErrPermission) }

func (f Facts) kernel(r *Report) {
	const check = "kernel"
	k, faults := f.Kernel, r.Faults
	var unknown []string
	for _, feature := range k.Features {
		if denied(feature.Err) {
			unknown = append(unknown, feature.Name)
		} else if feature.Err != nil {
			r.add(check, Fault, "Linux %s lacks %s: %v", k.Release, feature.Name, feature.Err).fix("use a kernel that has it: %s", feature.Needs)
		}
	}
	switch {
	case r.Faults > faults: // The trial load fails for the same reason.
		return
	case len(unknown) > 0:
		r.add(check, Skipped, "no permission to check whether Linux %s has %s", k.Release, strings.Join(unknown, ", ")).fix(asRoot)
	case denied(k.TrialLoad):
		r.add(check, Skipped, "Linux %s has the features, but this user has no permission to test loading the datapath", k.Release).fix(asRoot + ", with CAP_SYS_ADMIN")
	case k.TrialLoad != nil:
		r.add(check, Fault, "Linux %s cannot load the datapath: %v", k.Release, k.TrialLoad).
			fix("use Linux 6.1 or later; before 6.6, and with clsact = true, it needs CONFIG_NET_SCH_INGRESS and CONFIG_NET_CLS_BPF")
	}
	var major, minor int
	if _, err := fmt.Sscanf(k.Release, "%d.%d", &major, &minor); err == nil && (major < 6 || major == 6 && minor < 1) {
		r.add(check, Warning, "Linux %s is older than any kernel that emsvc is tested on", k.Release).fix("use Linux 6.1 or later")
	}
	r.okIfNoFindings(check, "Linux %s loads and attaches the datapath", k.Release)
}

func (f Facts) privileges(r *Report) {
	const check = "privileges"
	if len(f.Lacks) > 0 {
		r.add(check, Warning, "this process lacks %s, so `%s run` would fail from here", strings.Join(f.Lacks, ", "), f.program()).
			fix("start the daemon as root, or as the service emsvc-%s, which has them", f.program())
	}
	r.okIfNoFindings(check, "this process has every capability that the daemon needs")
}

func (f Facts) directories(r *Report) {
	const check = "files"
	state, pins := f.Config.StateDir, f.Config.PinDir
	switch d := f.State; {
	case denied(d.Unwritable):
		r.add(check, Skipped, "this user may not write to state_dir, %s", state).fix(asRoot + ", or as the daemon's user")
	case d.Unwritable != nil:
		r.add(check, Fault, "state_dir, %s, cannot be written: %v", state, d.Unwritable).fix("set state_dir to a directory on a writable disk")
	case d.FileSystem != unix.RAMFS_MAGIC && (d.Free == 0 || d.Free < minFreeBytes && f.PONA != nil): // ramfs has no size
		r.add(check, Fault, "state_dir, %s, has %d kB free, so callbacks may not survive a restart", state, d.Free>>10).fix("free some space on its disk")
	case d.FileSystem == unix.TMPFS_MAGIC || d.FileSystem == unix.RAMFS_MAGIC:
		lost := "the return paths for callbacks"
		if f.PONA != nil {
			lost = "the site's secret and every callback"
		}
		r.add(check, Warning, "state_dir, %s, is in memory, so a reboot loses %s", state, lost).fix("move it to a disk or to flash, and set state_dir")
	}
	switch d, usual := f.Pins, strings.HasPrefix(pins, systemBPFFS+"/"); {
	case d.FileSystem == unix.BPF_FS_MAGIC, f.Daemon != nil: // A running daemon may have mounted one that we cannot see.
	case d.Exists && !d.Empty && !usual:
		r.add(check, Fault, "pin_dir, %s, holds ordinary files", pins).fix("set pin_dir to an empty directory, or to one under %s", systemBPFFS)
	default:
		finding := r.add(check, Warning, "pin_dir, %s, is not on a BPF file system; the daemon mounts one if it has permission, "+
			"but in a service, a container or `ip netns exec` the datapath then stops with the daemon", pins).fix("mount a BPF file system on the host, now and at each boot")
		if usual {
			finding.run("mount -t bpf bpf %s", systemBPFFS)
		} else {
			finding.run("mkdir -p %s && mount -t bpf bpf %[1]s", shell.Quote(pins))
		}
	}
	r.okIfNoFindings(check, "state_dir is on a disk with free space, and pin_dir is usable")
}

func (f Facts) clock(r *Report) {
	const check, advice = "clock", "run an NTP client, such as chrony or systemd-timesyncd"
	now := f.Clock.Now.UTC().Format(time.DateTime + " UTC")
	switch unset := f.Clock.Now.Before(earliestPlausible); {
	case unset && f.PONA != nil:
		r.add(check, Fault, "the clock says %s, so certificates are refused and alerts never expire", now).fix(advice)
	case unset:
		r.add(check, Warning, "the clock says %s; calls are not affected, but after a reboot alerts are delayed until a neighbour supplies the time", now).fix(advice)
	case f.Clock.Synchronised || f.PONA == nil:
	case f.PONA.Clustered:
		r.add(check, Fault, "the clock is not synchronised, and a cluster uses timestamps to decide which PONA owns a call").fix(advice)
	default:
		r.add(check, Warning, "the clock is not synchronised, and call records and the whole site's alerts depend on it").fix(advice)
	}
	r.okIfNoFindings(check, "%s", now)
}

func (f Facts) listeners(r *Report) {
	for _, l := range f.Listeners {
		report := func(level Level) *Finding {
			return r.add("listeners", level, "%s, %s over %s, cannot be opened: %v", l.Key, l.Address, strings.ToUpper(l.Network), l.Err)
		}
		switch {
		case l.Err == nil:
		case denied(l.Err):
			report(Skipped).fix(asRoot)
		case errors.Is(l.Err, unix.EADDRINUSE):
			report(faultIf(l.Vital)).fix("stop the program that uses the address, which `ss -tulpn` names, or change %s", l.Key)
		default:
			report(faultIf(l.Vital)).fix("set %s to an address that this machine has", l.Key)
		}
	}
	if len(f.Listeners) > 0 {
		r.okIfNoFindings("listeners", "the daemon's addresses are free")
	}
}
