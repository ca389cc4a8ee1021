package datapath

import (
	"fmt"
	"io"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"

	"github.com/emsvc/emsvc/hack/bench/paired"
)

const framesInATurn = 10_000

// forwarder is a way to forward frames between the two ports of a line. install sets it up.
type forwarder struct {
	name    string
	install func(*line) (frameCase, error)
}

var (
	bridge  = forwarder{"bridge", bridged(1)}
	bareXDP = forwarder{"bare XDP", redirected}
	xdpPush = forwarder{"XDP push", relayed(atXDP, pushOver(1))}
	tcPush  = forwarder{"tc push", relayed(atTC, pushOver(1))}
	xdpPop  = forwarder{"XDP pop", relayed(atXDP, pop)}
	tcPop   = forwarder{"tc pop", relayed(atTC, pop)}
)

// Forward measures frames per CPU second through each forwarder.
func Forward(out io.Writer, rounds int) error {
	usual := []forwarder{bridge, bareXDP, xdpPush, tcPush, xdpPop, tcPop}
	targets := []paired.Ratio{
		{Of: bareXDP.name, To: bridge.name},
		{Of: xdpPush.name, To: bareXDP.name, AtLeast: 0.92},
		{Of: xdpPush.name, To: bridge.name, AtLeast: 1.15},
		{Of: tcPush.name, To: bridge.name, AtLeast: 1},
		{Of: xdpPop.name, To: xdpPush.name, AtLeast: 0.85},
		{Of: tcPop.name, To: tcPush.name, AtLeast: 0.85},
	}
	return compare(out, rounds,
		forwarding("Forwarding, sink at XDP", ebpf.XDP, usual, targets),
		forwarding("Forwarding, sink at tc", ebpf.SchedCLS, usual, targets),
		depths())
}

// depths compares pushing a hop onto an empty chain and onto one of 15 hops. It includes the bridge, which shows what
// the longer frame costs by itself.
func depths() comparison {
	var (
		all    []forwarder
		ratios []paired.Ratio
	)
	add := func(name string, target float64, none, most func(*line) (frameCase, error)) {
		all = append(all, forwarder{name + ", no hops", none}, forwarder{name + ", 15 hops", most})
		ratios = append(ratios, paired.Ratio{Of: name + ", 15 hops", To: name + ", no hops", AtLeast: target})
	}
	add("bridge", 0, bridged(0), bridged(15))
	add("XDP", 0.95, relayed(atXDP, pushOver(0)), relayed(atXDP, pushOver(15)))
	add("tc", 0.95, relayed(atTC, pushOver(0)), relayed(atTC, pushOver(15)))
	return forwarding("Pushing by depth, sink at XDP", ebpf.XDP, all, ratios)
}

// forwarding gives each forwarder a line of its own, with the same sender and sink.
func forwarding(title string, sinkHook ebpf.ProgramType, all []forwarder, ratios []paired.Ratio) comparison {
	return comparison{title, "million frames", 1e6, framesInATurn, func(l *resources) (contenders []contender, _ []paired.Ratio, _ error) {
		for _, f := range all {
			flow, err := l.newFlow(f, sinkHook, 1)
			if err != nil {
				return nil, nil, fmt.Errorf("%s: %w", f.name, err)
			}
			contenders = append(contenders, contender{name: f.name, prepare: flow.prepare, carry: flow.carry, check: flow.check})
		}
		return contenders, ratios, nil
	}}
}

func bridged(hops int) func(*line) (frameCase, error) {
	return func(n *line) (frameCase, error) { return untouched(hops), n.bridge() }
}

func redirected(n *line) (frameCase, error) {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: asm.Instructions{
		asm.Mov.Imm(asm.R1, int32(n.out.ifindex)),
		asm.Mov.Imm(asm.R2, 0),
		asm.FnRedirect.Call(),
		asm.Return(),
	}})
	if err != nil {
		return frameCase{}, err
	}
	n.closeLater(program)
	return untouched(1), n.attachXDP(n.in, program)
}

func relayed(h hook, p frameCase) func(*line) (frameCase, error) {
	return func(n *line) (frameCase, error) {
		r, err := n.newRelay(h)
		if err != nil {
			return p, err
		}
		if err := r.attach(); err != nil {
			return p, err
		}
		through := frameCase{sent: p.sent, arrives: p.arrives, check: r.checkHook}
		if len(p.sent.Chain) > 0 {
			return through, nil
		}
		// A terminal's admission lapses while the others take their turns. In a call, the PSAP's speech renews it.
		pona, err := n.newSender(n.sink, admission())
		if err != nil {
			return p, err
		}
		through.prepare = func() error { return pona.send(1) }
		return through, nil
	}
}
