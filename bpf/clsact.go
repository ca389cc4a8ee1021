package bpf

import (
	"errors"
	"os"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Before Linux 6.6 the tc program is a filter on a clsact qdisc. Neither has a link to pin, so empty marker directories
// record which of them emsvc created and may remove.
const markQdisc = "qdisc"

func clsact(ifindex int) netlink.Qdisc {
	return &netlink.GenericQdisc{QdiscType: "clsact", QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: ifindex, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}}
}

func filters(ifindex int, parent uint32) ([]netlink.Filter, error) {
	return netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}, parent)
}

func (h tcHook) owns(filter netlink.Filter) bool {
	program, ok := filter.(*netlink.BpfFilter)
	return ok && program.Name == h.filter
}

func (p *pins) ensureFilter(ifindex int, h tcHook, program *ebpf.Program) error {
	err := netlink.QdiscAdd(clsact(ifindex))
	if err == nil {
		err = os.MkdirAll(p.hook(ifindex, markQdisc), 0o700)
	}
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return err
	}
	present, err := filters(ifindex, h.parent)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(p.hook(ifindex, h.mark), 0o700); err != nil {
		return err
	}
	return netlink.FilterReplace(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: ifindex, Parent: h.parent, Protocol: unix.ETH_P_ALL,
			Handle: h.handle, Priority: h.priority(present),
		},
		Fd: program.FD(), Name: h.filter, DirectAction: true,
	})
}

// priority returns the existing filter's priority, or else the lowest that is available. BPF filters can share a
// priority, and the newest then runs first.
func (h tcHook) priority(present []netlink.Filter) uint16 {
	taken := map[uint16]bool{}
	for _, filter := range present {
		if h.owns(filter) {
			return filter.Attrs().Priority
		}
		if filter.Type() != "bpf" || filter.Attrs().Protocol != unix.ETH_P_ALL {
			taken[filter.Attrs().Priority] = true
		}
	}
	priority := uint16(1)
	for taken[priority] {
		priority++
	}
	return priority
}

func (p *pins) removeFilter(ifindex int, h tcHook) error {
	if !exists(p.hook(ifindex, h.mark)) {
		return nil
	}
	// An interface that is gone lists no filters.
	ingress, _ := filters(ifindex, netlink.HANDLE_MIN_INGRESS)
	egress, _ := filters(ifindex, netlink.HANDLE_MIN_EGRESS)
	present := slices.Concat(ingress, egress)
	others := len(present)
	for _, filter := range present {
		if h.owns(filter) && filter.Attrs().Parent == h.parent {
			if err := netlink.FilterDel(filter); err != nil {
				return err
			}
			others--
		}
	}
	if len(present) > 0 && others == 0 && exists(p.hook(ifindex, markQdisc)) {
		if err := netlink.QdiscDel(clsact(ifindex)); err != nil {
			return err
		}
	}
	err := os.Remove(p.hook(ifindex, h.mark))
	if !slices.ContainsFunc([]tcHook{forwarding, confineIn, confineOut}, func(h tcHook) bool { return exists(p.hook(ifindex, h.mark)) }) {
		err = errors.Join(err, os.RemoveAll(p.hook(ifindex, markQdisc)))
	}
	return err
}
