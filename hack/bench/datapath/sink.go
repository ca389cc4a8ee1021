package datapath

import (
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// sink counts the frames of one length, and drops everything.
type sink struct{ count *ebpf.Map }

// newSink attaches a sink at XDP or at tc. The caller chooses, because neither hook is neutral. At tc, the frames of an
// XDP forwarder need a new socket buffer. At XDP, the frames of the other forwarders need a copy.
func (n *line) newSink(hook ebpf.ProgramType, length int) (*sink, error) {
	count, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.PerCPUArray, KeySize: 4, ValueSize: 8, MaxEntries: 1})
	if err != nil {
		return nil, err
	}
	n.closeLater(count)
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: hook, Instructions: counting(hook, length, count)})
	if err != nil {
		return nil, err
	}
	n.closeLater(program)
	if hook == ebpf.XDP {
		return &sink{count}, n.attachXDP(n.sink, program)
	}
	return &sink{count}, n.sink.Namespace.Do(func() error { return attachFilter(n.sink.ifindex, program) })
}

// counting returns the sink's program.
func counting(hook ebpf.ProgramType, length int, count *ebpf.Map) asm.Instructions {
	const xdpDrop = 1
	drop := int32(netlink.TC_ACT_STOLEN)
	measure := asm.Instructions{asm.LoadMem(asm.R2, asm.R1, 0, asm.Word)} // len
	if hook == ebpf.XDP {
		drop = xdpDrop
		measure = asm.Instructions{
			asm.LoadMem(asm.R2, asm.R1, 4, asm.Word), // data_end
			asm.LoadMem(asm.R3, asm.R1, 0, asm.Word), // data
			asm.Sub.Reg(asm.R2, asm.R3),
		}
	}
	return append(measure,
		asm.JNE.Imm(asm.R2, int32(length), "done"),
		asm.StoreImm(asm.RFP, -4, 0, asm.Word),
		asm.Mov.Reg(asm.R2, asm.RFP),
		asm.Add.Imm(asm.R2, -4),
		asm.LoadMapPtr(asm.R1, count.FD()),
		asm.FnMapLookupElem.Call(),
		asm.JEq.Imm(asm.R0, 0, "done"),
		asm.LoadMem(asm.R2, asm.R0, 0, asm.DWord),
		asm.Add.Imm(asm.R2, 1),
		asm.StoreMem(asm.R0, 0, asm.R2, asm.DWord),
		asm.Mov.Imm(asm.R0, drop).WithSymbol("done"),
		asm.Return(),
	)
}

// attachFilter attaches a program at tc ingress. It uses clsact, because kernels before 6.6 have no TCX.
func attachFilter(ifindex int, program *ebpf.Program) error {
	err := netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: ifindex, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}})
	if err != nil {
		return fmt.Errorf("adding clsact, which needs CONFIG_NET_SCH_INGRESS: %w", err)
	}
	return netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: ifindex, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_ALL},
		Fd:          program.FD(), DirectAction: true,
	})
}

// await waits until the sink has counted exactly this many frames in all, and fails if it counts more.
func (s *sink) await(wanted uint64) error {
	// The last few frames may have been left to ksoftirqd.
	for deadline := time.Now().Add(waitTimeout); ; time.Sleep(time.Millisecond) {
		got, err := s.total()
		if err != nil || got == wanted {
			return err
		}
		if got > wanted || time.Now().After(deadline) {
			return fmt.Errorf("the sink got %d of %d frames", got, wanted)
		}
	}
}

func (s *sink) total() (frames uint64, err error) {
	var perCore []uint64
	err = s.count.Lookup(uint32(0), &perCore)
	for _, n := range perCore {
		frames += n
	}
	return frames, err
}
