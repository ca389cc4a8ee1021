package e2e

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
)

// rollout is a site whose programs run from the release until the test upgrades them.
type rollout struct {
	*lab.Site
	t        *testing.T
	release  string // This folder holds the released commands.
	upgraded []installation
}

// installation is one program on one host.
type installation struct {
	program string
	host    *lab.Host
}

// folderOf returns the folder to run a command from. A command line shows its host by the files that it names.
func (r *rollout) folderOf(program string, args []string) string {
	for _, upgraded := range r.upgraded {
		isOnHost := func(arg string) bool { return strings.HasPrefix(arg, upgraded.host.File("")+"/") }
		if upgraded.program == program && slices.ContainsFunc(args, isOnHost) {
			return binaries
		}
	}
	return r.release
}

// replace stops a released process as systemd would, and has start run the new build in its place.
func (r *rollout) replace(i installation, old *lab.Process, start func() *lab.Process) {
	r.t.Logf("upgrading %s on %s", i.program, i.host.Name)
	expectExecutable(old, filepath.Join(r.release, i.program))
	r.upgraded = append(r.upgraded, i)
	old.Signal(syscall.SIGTERM)
	old.Succeed()
	expectExecutable(start(), filepath.Join(binaries, i.program))
}

// upgradeDaemon upgrades a relay or a PONA, and checks that the new process has kept the pinned BPF maps.
func (r *rollout) upgradeDaemon(d *lab.Daemon, program string) {
	before := pinnedMaps(d)
	r.replace(installation{program, d.Host}, d.Process, func() *lab.Process {
		d.Start()
		d.Await("is ready", func(s node.Status) bool { return s.Ready && (program == "pona" || s.Verified) })
		return d.Process
	})
	after := pinnedMaps(d)
	for _, pin := range slices.Sorted(maps.Keys(before)) {
		lab.Expect(after[pin] == before[pin], "%s was map %d, and is map %d after the upgrade", pin, before[pin], after[pin])
	}
}

func (r *rollout) upgradeGateway(g *lab.Gateway, h *lab.Host) {
	r.replace(installation{"sos", h}, g.Process, func() *lab.Process {
		g.Start()
		return g.Process
	})
}

// expectExecutable checks which file a process runs, so that the test cannot pass by running one build throughout.
func expectExecutable(p *lab.Process, path string) {
	running, err := os.Stat(fmt.Sprintf("/proc/%d/exe", p.PID()))
	lab.Must(err)
	wanted, err := os.Stat(path)
	lab.Must(err)
	lab.Expect(os.SameFile(running, wanted), "process %d does not run %s", p.PID(), path)
}

// pinnedMaps returns the kernel's ID of each map that a daemon has pinned, by the path of its pin.
func pinnedMaps(d *lab.Daemon) map[string]ebpf.MapID {
	pins, err := filepath.Glob(filepath.Join(d.PinDir(), "maps-v*", "*"))
	lab.Must(err)
	lab.Expect(len(pins) > 0, "%s has pinned no maps", d.Host.Name)
	ids := map[string]ebpf.MapID{}
	for _, pin := range pins {
		pinned, err := ebpf.LoadPinnedMap(pin, nil)
		lab.Must(err)
		info, err := pinned.Info()
		lab.Must(err)
		lab.Must(pinned.Close())
		ids[pin], _ = info.ID() // Every supported kernel reports the ID.
	}
	return ids
}
