package doctor

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/features"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/sys/netns"
)

func probeKernel(c *node.Config, needsTAP bool) Kernel {
	var name unix.Utsname
	_ = unix.Uname(&name) // it fails only on a bad pointer
	k := Kernel{Release: unix.ByteSliceToString(name.Release[:]), Features: []Feature{
		{"BPF programs for tc", "CONFIG_BPF_SYSCALL and CONFIG_NET", features.HaveProgramType(ebpf.SchedCLS)},
		{"BPF ring buffers", "Linux 5.8", features.HaveMapType(ebpf.RingBuf)},
		{"bpf_ktime_get_coarse_ns", "Linux 5.11", features.HaveProgramHelper(ebpf.SchedCLS, asm.FnKtimeGetCoarseNs)},
		{"SO_NETNS_COOKIE", "Linux 5.14", haveNamespaceCookie()},
		{"the BPF file system", "CONFIG_BPF_SYSCALL", haveBPFFS()},
	}}
	if needsTAP {
		k.Features = append(k.Features, Feature{"TAP devices", "CONFIG_TUN, with `modprobe tun`, and /dev/net/tun in a container", haveTAP()})
	}
	k.TrialLoad = fs.ErrPermission
	if len(lackedCapabilities()) == 0 {
		k.TrialLoad = trialLoad(c)
	} else {
		// Without the capabilities, a probe can report a feature as missing although the kernel has it.
		for i, feature := range k.Features[:3] {
			if feature.Err != nil && !errors.Is(feature.Err, unix.ENOSYS) {
				k.Features[i].Err = fs.ErrPermission
			}
		}
	}
	return k
}

func haveNamespaceCookie() error {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	_, err = unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	return err
}

func haveBPFFS() error {
	known, err := os.ReadFile("/proc/filesystems")
	if err == nil && !bytes.Contains(known, []byte("\tbpf\n")) {
		return errors.New("it is not in /proc/filesystems")
	}
	return nil
}

func haveTAP() error {
	device, err := os.OpenFile("/dev/net/tun", os.O_RDWR, 0)
	if err != nil {
		return err
	}
	return device.Close()
}

// trialLoad loads and attaches the datapath as the daemon would, in a private namespace and on a private BPF file
// system.
func trialLoad(c *node.Config) error {
	const loopback = 1
	pins, err := netns.NewMount("bpf")
	if err != nil {
		return err
	}
	defer pins.Close()
	namespace, err := netns.NewNamespace()
	if err != nil {
		return errors.Join(fs.ErrPermission, err) // The daemon needs no namespace, so the result is unknown.
	}
	defer namespace.Close()
	err = namespace.Do(func() error {
		datapath, err := bpf.Open(bpf.Options{PinDir: filepath.Join(pins.Path(), "rehearsal"), Ethertype: c.Ethertype, Clsact: c.Clsact})
		if err != nil {
			return err
		}
		return errors.Join(datapath.Attach(loopback, false), datapath.Close())
	})
	if err != nil {
		return errors.New(err.Error()) // Do not wrap: the verifier's EACCES must not be taken for missing privileges.
	}
	return nil
}
