package doctor

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/wifi/hostapd"
)

// Gather probes the machine, and adds the results to the facts that the caller took from the configuration.
func Gather(ctx context.Context, f Facts, uplink *node.FixedUplink) (_ Facts, err error) {
	c := &f.Config
	f.Inspection, err = c.Inspect(uplink)
	if err != nil {
		return f, err
	}
	f.Kernel = probeKernel(c, f.PONA != nil)
	f.Lacks = lackedCapabilities()
	f.Clock = readClock()
	f.State, f.Pins = describe(c.StateDir), describe(c.PinDir)
	if info, err := os.Stat(f.Key.Path); err == nil {
		f.Key.Mode = info.Mode()
	}
	f.Isolation = map[string]hostapd.Isolation{}
	for _, p := range f.Ports {
		f.Isolation[p.Name] = c.Hostapd.Isolation(ctx, p.Name)
		if f.Isolation[p.Name] == hostapd.NoBSS && p.Medium.Radio() {
			bss, _, _ := strings.Cut(p.Name, ".") // of a dynamic VLAN
			f.Isolation[p.Name] = c.Hostapd.Isolation(ctx, bss)
		}
	}
	status, err := control.Ask[node.Status](c.StateDir)
	f.DaemonErr = err
	if err == nil {
		f.Daemon = &status
	}
	if !errors.Is(err, control.ErrNotRunning) {
		f.Listeners = nil // The running daemon holds these addresses.
	}
	for i, l := range f.Listeners {
		f.Listeners[i].Err = tryListening(l)
	}
	return f, nil
}

func tryListening(l Listener) (err error) {
	var socket io.Closer
	if l.Network == "udp" {
		socket, err = net.ListenPacket(l.Network, l.Address)
	} else {
		socket, err = net.Listen(l.Network, l.Address)
	}
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return errno // The rest of the error only repeats the address.
	} else if err != nil {
		return err
	}
	return socket.Close()
}

func describe(path string) (d Directory) {
	entries, err := os.ReadDir(path)
	d.Exists, d.Empty = err == nil, len(entries) == 0
	var fs unix.Statfs_t
	for unix.Statfs(path, &fs) != nil && path != filepath.Dir(path) {
		path = filepath.Dir(path)
	}
	d.FileSystem, d.Free = uint32(fs.Type), fs.Bavail*uint64(fs.Bsize)
	d.Unwritable = unix.Access(path+"/.", unix.W_OK) // The dot makes this fail if the path is a file.
	return d
}

func readClock() Clock {
	state, err := unix.Adjtimex(new(unix.Timex)) // With no mode set, this only reads.
	return Clock{Now: time.Now(), Synchronised: err == nil && state != unix.TIME_ERROR}
}

func lackedCapabilities() (names []string) {
	var sets [2]unix.CapUserData
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) // on a failure we have none
	has := func(capability int) bool { return sets[capability/32].Effective&(1<<(capability%32)) != 0 }
	need := func(name string, held bool) {
		if !held {
			names = append(names, name)
		}
	}
	need("CAP_BPF", has(unix.CAP_BPF) || has(unix.CAP_SYS_ADMIN))
	need("CAP_PERFMON", has(unix.CAP_PERFMON) || has(unix.CAP_SYS_ADMIN))
	need("CAP_NET_ADMIN", has(unix.CAP_NET_ADMIN))
	need("CAP_NET_RAW", has(unix.CAP_NET_RAW))
	return names
}
