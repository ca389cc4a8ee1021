package datapath

import (
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/cpu"
)

// load loads an edited copy of one of the committed programs, against the relay's maps.
func (r *relay) load(h hook, edit func(*ebpf.ProgramSpec)) (*ebpf.Program, error) {
	source, err := exec.Command("go", "list", "-f", "{{.Dir}}", "github.com/emsvc/emsvc/bpf").Output()
	if err != nil {
		return nil, fmt.Errorf("finding the BPF objects, which needs the source tree: %w", err)
	}
	object := "datapath_bpfel.o"
	if cpu.IsBigEndian {
		object = "datapath_bpfeb.o"
	}
	spec, err := ebpf.LoadCollectionSpec(filepath.Join(strings.TrimSpace(string(source)), object))
	if err != nil {
		return nil, err
	}
	name := "emsvc_" + string(h)
	spec.Programs = map[string]*ebpf.ProgramSpec{name: spec.Programs[name]}
	for mapName, m := range spec.Maps {
		if !strings.HasPrefix(mapName, ".") {
			m.Pinning = ebpf.PinByName
		}
	}
	pinned, _ := filepath.Glob(filepath.Join(r.pinDir, "maps-v*")) // The pattern is valid, and bpf.Open has made one such folder.
	edit(spec.Programs[name])
	loaded, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{Maps: ebpf.MapOptions{PinPath: pinned[0]}})
	if err != nil {
		return nil, err
	}
	r.line.onClose(loaded.Close)
	return loaded.Programs[name], nil
}

// countInstructions counts the BPF instructions that a frame executes, without the hardware counters that virtual
// machines lack. It runs a copy of the program in which each basic block sets a byte in a map. The program has no
// loops, so a block runs at most once.
func (r *relay) countInstructions(h hook, frame []byte) (counts []float64, err error) {
	const maxBlocks, runs = 4096, 101
	marks, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: maxBlocks, MaxEntries: 1})
	if err != nil {
		return nil, err
	}
	r.line.closeLater(marks)
	var lengths []int
	program, err := r.load(h, func(spec *ebpf.ProgramSpec) { spec.Instructions, lengths = markBlocks(spec.Instructions, marks) })
	for len(counts) < runs && err == nil {
		var marked [maxBlocks]byte
		err = marks.Put(uint32(0), &marked)
		_, runErr := program.Run(&ebpf.RunOptions{Data: frame})
		err = errors.Join(err, runErr, marks.Lookup(uint32(0), &marked))
		count := 0
		for block, length := range lengths {
			count += length * int(marked[block])
		}
		counts = append(counts, float64(count))
	}
	return counts, err
}

// markBlocks returns a copy of a program in which each basic block sets its own byte in marks, and the length of each
// block.
func markBlocks(program asm.Instructions, marks *ebpf.Map) (marked asm.Instructions, lengths []int) {
	label := func(at asm.RawInstructionOffset) string { return fmt.Sprint("at", int(at)) }
	program = slices.Clone(program)
	starts := map[string]bool{label(0): true}
	for each := program.Iterate(); each.Next(); {
		if op := each.Ins.OpCode; op.Class().IsJump() && op.JumpOp() != asm.Call && op.JumpOp() != asm.Exit {
			target := label(asm.RawInstructionOffset(int(each.Offset) + 1 + int(each.Ins.Offset)))
			starts[target], starts[label(each.Offset+1)] = true, true
			*each.Ins = each.Ins.WithReference(target)
			each.Ins.Offset = -1
		}
	}
	const spare = -512 // R6 is saved at the far end of the stack.
	marked = asm.Instructions{asm.Mov.Imm(asm.R6, 0)}
	for each := program.Iterate(); each.Next(); {
		if starts[label(each.Offset)] {
			marked = append(marked,
				asm.StoreMem(asm.RFP, spare, asm.R6, asm.DWord).WithSymbol(label(each.Offset)),
				asm.LoadMapValue(asm.R6, marks.FD(), uint32(len(lengths))),
				asm.StoreImm(asm.R6, 0, 1, asm.Byte),
				asm.LoadMem(asm.R6, asm.RFP, spare, asm.DWord))
			lengths = append(lengths, 0)
		}
		// Of the instruction's metadata, only its reference to a map or a block is still valid.
		bare := asm.Instruction{OpCode: each.Ins.OpCode, Dst: each.Ins.Dst, Src: each.Ins.Src, Offset: each.Ins.Offset, Constant: each.Ins.Constant}
		marked = append(marked, bare.WithReference(each.Ins.Reference()))
		lengths[len(lengths)-1]++
	}
	return marked, lengths
}
