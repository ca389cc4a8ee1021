package bpf

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
)

const hookXDP = "xdp"

// tcHook describes where one tc program is attached: as a TCX link, or as a classic filter.
type tcHook struct {
	link, mark string // the names of its link pin and of its filter marker
	filter     string
	handle     uint32
	attach     ebpf.AttachType
	parent     uint32
}

var forwarding = tcHook{"tcx", "filter", "emsvc", 0x454d, ebpf.AttachTCXIngress, netlink.HANDLE_MIN_INGRESS}

// ErrNoXDP means that a port runs the tc program only, although XDP was asked for.
var ErrNoXDP = errors.New("native XDP is not available")

// Attach attaches the tc program to an interface, and also the XDP program if xdp is set. An emsvc program that is
// already attached is replaced atomically.
func (d *Datapath) Attach(ifindex int, xdp bool) error {
	if err := d.attachTC(ifindex, forwarding, d.objects.EmsvcTc); err != nil {
		return explain(fmt.Errorf("attaching at tc: %w", err))
	}
	pin := d.pins.hook(ifindex, hookXDP)
	if !xdp {
		return removeLink(pin)
	}
	err := ensureLink(pin, ifindex, d.objects.EmsvcXdp, func() (link.Link, error) {
		// Generic XDP would slow all other traffic, so only driver mode is used.
		return link.AttachXDP(link.XDPOptions{Program: d.objects.EmsvcXdp, Interface: ifindex, Flags: link.XDPDriverMode})
	})
	if err != nil {
		return fmt.Errorf("%w: %w", ErrNoXDP, err)
	}
	return nil
}

// Attached reports whether the tc program is attached to an interface. A traffic-shaping script that deletes the
// ingress qdisc also deletes a classic filter.
func (d *Datapath) Attached(ifindex int) bool { return d.pins.attached(ifindex, forwarding) }

func (p *pins) attached(ifindex int, h tcHook) bool {
	if exists(p.hook(ifindex, h.link)) {
		return true
	}
	present, _ := filters(ifindex, h.parent) // Without a qdisc there are no filters.
	return slices.ContainsFunc(present, h.owns)
}

func (d *Datapath) attachTC(ifindex int, h tcHook, program *ebpf.Program) error {
	pin := d.pins.hook(ifindex, h.link)
	if !d.options.Clsact {
		err := ensureLink(pin, ifindex, program, func() (link.Link, error) {
			// Run first, so that no other program can drop a call. All other traffic passes on to the next program.
			return link.AttachTCX(link.TCXOptions{Program: program, Interface: ifindex, Attach: h.attach, Anchor: link.Head()})
		})
		if err == nil {
			return d.pins.removeFilter(ifindex, h)
		}
		if !errors.Is(err, ebpf.ErrNotSupported) {
			return err
		}
	}
	if err := d.pins.ensureFilter(ifindex, h, program); err != nil {
		return err
	}
	return removeLink(pin)
}

func (p *pins) detachTC(ifindex int, h tcHook) error {
	return errors.Join(removeLink(p.hook(ifindex, h.link)), p.removeFilter(ifindex, h))
}

// ensureLink makes the link pinned at pin run program on the interface. It calls attach if there is no such link.
func ensureLink(pin string, ifindex int, program *ebpf.Program, attach func() (link.Link, error)) error {
	if pinned, err := link.LoadPinnedLink(pin, nil); err == nil {
		defer pinned.Close()
		if linkedTo(pinned) == ifindex {
			return pinned.Update(program)
		}
		// The link's interface is gone, and another interface has its index.
		if err := pinned.Unpin(); err != nil {
			return err
		}
	}
	attached, err := attach()
	if err != nil {
		return err
	}
	return errors.Join(attached.Pin(pin), attached.Close())
}

func linkedTo(l link.Link) (ifindex int) {
	info, err := l.Info()
	switch {
	case err != nil:
		return 0
	case info.TCX() != nil:
		return int(info.TCX().Ifindex)
	case info.XDP() != nil:
		return int(info.XDP().Ifindex)
	}
	return 0
}

func removeLink(pin string) error {
	pinned, err := link.LoadPinnedLink(pin, nil)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	// Unpinning alone frees the hook only some time later.
	return errors.Join(pinned.Detach(), pinned.Unpin(), pinned.Close())
}

func (p *pins) detach(ifindex int) error {
	return errors.Join(removeLink(p.hook(ifindex, hookXDP)), p.detachTC(ifindex, forwarding))
}
