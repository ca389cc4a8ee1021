package bpf

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
)

// Options say where a datapath lives and what it listens for.
type Options struct {
	// PinDir holds the pins. If it is not on a BPF file system, one is mounted.
	PinDir string
	// Ethertype is [chain.Ethertype] if zero.
	Ethertype uint16
	// Clsact attaches as a classic tc filter even where the kernel has TCX.
	Clsact bool
}

// Datapath is one node's eBPF programs and maps.
type Datapath struct {
	options    Options
	pins       *pins
	objects    datapathObjects
	deliveries *ringbuf.Reader
	confining  map[int]bool // the interfaces that run this process's programs
}

// Open loads the programs against the maps pinned in PinDir, or against new
// ones. Programs that are already attached keep running until [Datapath.Attach]
// replaces them, so a failure here changes nothing.
func Open(options Options) (*Datapath, error) {
	spec, err := loadDatapath()
	if err != nil {
		return nil, err
	}
	return openSpec(spec, options)
}

func openSpec(spec *ebpf.CollectionSpec, options Options) (*Datapath, error) {
	d := &Datapath{options: options, confining: map[int]bool{}}
	if err := d.open(spec); err != nil {
		return nil, errors.Join(explain(err), d.Close())
	}
	return d, nil
}

func (d *Datapath) open(spec *ebpf.CollectionSpec) error {
	// Only kernels before 5.11 need this. If it fails there, loading fails with a clear error.
	_ = rlimit.RemoveMemlock()

	// A VLAN tag shifts the header by four bytes, which the verifier would refuse on MIPS.
	spec.Programs[datapathProgEmsvcXdp].Flags |= unix.BPF_F_ANY_ALIGNMENT
	if framesMayInterleave() {
		withoutLeases(spec)
	}
	var err error
	if err := spec.Variables[datapathVarEthertype].Set(cmp.Or(d.options.Ethertype, chain.Ethertype)); err != nil {
		return err
	}
	d.pins, err = openPins(d.options.PinDir)
	if err != nil {
		return err
	}
	if err := d.pins.load(spec, &d.objects); err != nil {
		return err
	}
	d.deliveries, err = ringbuf.NewReader(d.objects.Deliveries)
	return err
}

// explain adds to the kernel's terse refusals what is missing and how to get it.
func explain(err error) error {
	_, rejected := errors.AsType[*ebpf.VerifierError](err)
	switch {
	case errors.Is(err, os.ErrPermission) && !rejected:
		return fmt.Errorf("not allowed to set up BPF: run as root, or with CAP_BPF, CAP_PERFMON, "+
			"CAP_NET_ADMIN, CAP_NET_RAW and a writable pin_dir (%w)", err)
	case errors.Is(err, unix.ENOSYS), errors.Is(err, unix.ENODEV), errors.Is(err, ebpf.ErrNotSupported):
		return fmt.Errorf("this kernel lacks BPF support: use Linux 6.1 or later, built with "+
			"CONFIG_BPF_SYSCALL, CONFIG_NET_CLS_BPF and CONFIG_NET_SCH_INGRESS (%w)", err)
	}
	return err
}

// Fleeting reports whether the pins are on a file system that [Open] mounted in a private mount namespace, as under `ip
// netns exec`. The datapath then ends with the process.
func (d *Datapath) Fleeting() bool {
	own, _ := os.Readlink("/proc/self/ns/mnt")
	first, err := os.Readlink("/proc/1/ns/mnt")
	return d.pins.mounted && err == nil && own != first
}

// Close releases this process's handles. The datapath keeps forwarding.
func (d *Datapath) Close() error {
	var err error
	if d.deliveries != nil {
		err = errors.Join(d.deliveries.Close(), d.objects.Close())
	}
	if d.pins != nil {
		err = errors.Join(err, d.pins.close())
	}
	return err
}

// Delivery is a frame for the daemon: a link frame, or a down frame for port 0.
type Delivery struct {
	Ifindex int
	VLAN    uint16
	Frame   []byte // from the Ethernet header on, without the VLAN tag
}

// Receive waits for the next delivery. After Close it returns [os.ErrClosed].
func (d *Datapath) Receive() (Delivery, error) {
	record, err := d.deliveries.Read()
	if err != nil {
		return Delivery{}, err
	}
	raw := record.RawSample
	return Delivery{
		Ifindex: int(binary.NativeEndian.Uint32(raw)),
		VLAN:    binary.NativeEndian.Uint16(raw[4:]),
		Frame:   raw[deliveryFrameAt:][:binary.NativeEndian.Uint16(raw[6:])],
	}, nil
}
