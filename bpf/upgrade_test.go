package bpf

import (
	"errors"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func edited(t *testing.T, edit func(*ebpf.CollectionSpec)) *ebpf.CollectionSpec {
	spec, err := loadDatapath()
	testenv.Check(t, err)
	edit(spec)
	return spec
}

// MIPS and most other router processors have the verifier check alignment.
func TestLoadsUnderStrictAlignment(t *testing.T) {
	d, err := openSpec(edited(t, func(spec *ebpf.CollectionSpec) {
		for _, program := range spec.Programs {
			program.Flags |= unix.BPF_F_STRICT_ALIGNMENT
		}
	}), Options{PinDir: testenv.PinDir(t)})
	testenv.Check(t, err)
	testenv.Check(t, d.Close())
}

func TestAFailedUpgradeLeavesTheOldOneRunning(t *testing.T) {
	eachHook(t, func(t *testing.T, b *bench) {
		attached := b.attachments(t)
		testenv.Check(t, b.datapath.Close())
		for name, edit := range map[string]func(*ebpf.CollectionSpec){
			"a program that the verifier refuses": func(s *ebpf.CollectionSpec) {
				s.Programs[datapathProgEmsvcXdp].Instructions = asm.Instructions{asm.Return()}
			},
			"a map of another size": func(s *ebpf.CollectionSpec) { s.Maps[datapathMapPorts].MaxEntries++ },
		} {
			spec := edited(t, edit)
			if err := b.node.Do(func() error { _, err := openSpec(spec, b.options); return err }); err == nil || errors.Is(err, ErrBusy) {
				t.Fatalf("%s: %v", name, err)
			}
			b.roundTrip(t, 0, 1, 200)
			if b.attachments(t) != attached {
				t.Errorf("%s left %s", name, b.attachments(t))
			}
		}
	})
}

func TestAnUpgradeSwapsTheProgram(t *testing.T) {
	eachHook(t, func(t *testing.T, b *bench) {
		attached := b.attachments(t)
		testenv.Check(t, b.datapath.Close())
		b.options.Ethertype = 0x88B6 // This makes the new program behave differently from the old one.
		b.start(t)
		f := bare(upFrom(terminalMAC, 0, setUpType))
		testenv.Check(t, b.below.Send(f))
		f[13]++
		testenv.Check(t, b.below.Send(f))
		captured, err := b.above.Capture(t.Context())
		testenv.Check(t, err)
		if captured.Frame[13] != 0xB6 || b.attachments(t) != attached {
			t.Errorf("%x came through %s", captured.Frame[:14], b.attachments(t))
		}
	})
}

// addFilter puts somebody else's program at the best priority. It counts frames, and lets no later filter see them.
func (b *bench) addFilter(t *testing.T) (seen func() uint64) {
	counter, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1})
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, counter.Close()) })
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.LoadMapValue(asm.R1, counter.FD(), 0), asm.Mov.Imm(asm.R2, 1), asm.StoreXAdd(asm.R1, asm.R2, asm.DWord),
		asm.Mov.Imm(asm.R0, 0), asm.Return(),
	}})
	testenv.Check(t, err)
	defer program.Close()
	testenv.Check(t, b.node.Do(func() error {
		return errors.Join(netlink.QdiscAdd(clsact(b.site.port.Ifindex)), netlink.FilterAdd(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{
				LinkIndex: b.site.port.Ifindex, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_ALL, Handle: 1, Priority: 1,
			},
			Fd: program.FD(), Name: "theirs", DirectAction: true,
		}))
	}))
	return func() (frames uint64) {
		testenv.Check(t, counter.Lookup(uint32(0), &frames))
		return frames
	}
}

func TestOtherProgramsStillRun(t *testing.T) {
	eachHook(t, func(t *testing.T, b *bench) {
		detach := func() {
			testenv.Check(t, b.datapath.Close())
			testenv.Check(t, b.node.Do(func() error { _, err := Detach(b.options.PinDir); return err }))
		}
		detach()
		seen := b.addFilter(t)
		found := b.attachments(t)
		sendOther := func(want uint64) {
			testenv.Check(t, b.below.Send(slices.Concat(portMAC[:], terminalMAC[:], []byte{0x88, 0xB6}, payload(60))))
			testenv.Eventually(t, "the other program has seen the frame", func() bool { return seen() == want })
		}
		b.start(t)
		b.roundTrip(t, 0, 1, 200)
		sendOther(1)
		detach()
		sendOther(2)
		if b.attachments(t) != found {
			t.Errorf("found %s, and left %s", found, b.attachments(t))
		}
	})
}
