package datapath

import (
	"errors"
	"io"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"github.com/emsvc/emsvc/hack/bench/paired"
)

const bytesInATurn = 16 << 20

// TCP measures what the relay costs other traffic. Small packets are the harder case, since the program runs for each.
func TCP(out io.Writer, rounds int) error {
	const gigabit = 1e9 / 8
	return compare(out, rounds,
		comparison{"TCP, 64 KiB offloaded", "Gbit", gigabit, bytesInATurn, bridgedTCP(true)},
		comparison{"TCP, 1500-byte packets", "Gbit", gigabit, bytesInATurn / 2, bridgedTCP(false)})
}

// bridgedTCP compares TCP through a bridge with and without the relay. All contenders use one connection, so only the
// attached program differs.
func bridgedTCP(offload bool) func(*resources) ([]contender, []paired.Ratio, error) {
	return func(l *resources) ([]contender, []paired.Ratio, error) {
		n, err := l.newLine(1)
		if err != nil {
			return nil, nil, err
		}
		if err := errors.Join(n.bridge(), n.sender.setFeatures(map[string]bool{"tx-tcp-segmentation": offload})); err != nil {
			return nil, nil, err
		}
		r, err := n.newRelay(atTC)
		if err != nil {
			return nil, nil, err
		}
		s, err := n.newStream()
		if err != nil {
			return nil, nil, err
		}
		contenders := []contender{
			{name: "bridge", carry: s.carry},
			{name: "with the relay", carry: s.carry, attach: func() (func() error, error) { return r.detach, r.attach() }},
			{name: "bridge again", carry: s.carry}, // This shows the noise, which is close to the target's margin.
		}
		ratios := []paired.Ratio{{Of: "with the relay", To: "bridge", AtLeast: 0.98}, {Of: "bridge again", To: "bridge"}}
		detach, err := n.attachEmpty()
		if errors.Is(err, ebpf.ErrNotSupported) { // The kernel has no TCX.
			return contenders, ratios, detach()
		}
		empty := contender{name: "with an empty program", carry: s.carry, attach: n.attachEmpty}
		return append(contenders, empty), append(ratios, paired.Ratio{Of: empty.name, To: "bridge"}), errors.Join(err, detach())
	}
}

// attachEmpty attaches a program that does nothing. That shows the cost of the hook itself, which no program can avoid.
func (n *line) attachEmpty() (detach func() error, err error) {
	var links []link.Link
	detach = func() (err error) {
		for _, l := range links {
			err = errors.Join(err, l.Close())
		}
		return err
	}
	const next = -1
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, next), asm.Return()},
	})
	if err != nil {
		return detach, err
	}
	defer program.Close()
	return detach, n.forwarder.Do(func() error {
		for _, e := range []end{n.in, n.out} {
			attached, err := link.AttachTCX(link.TCXOptions{Program: program, Interface: e.ifindex, Attach: ebpf.AttachTCXIngress})
			if err != nil {
				return err
			}
			links = append(links, attached)
		}
		return nil
	})
}
