package datapath

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/hack/bench/paired"
)

const (
	// loopback is the index of the interface on which the frames of a test run arrive.
	loopback = 1
	// wireTime is how long a minimum-size frame takes at 10 Gbit/s.
	wireTime    = 67 * time.Nanosecond
	runsInATurn = 500
)

// trial is one frame, and a program that processes it under BPF_PROG_TEST_RUN.
type trial struct {
	name           string
	frame          []byte
	program, empty *ebpf.Program
	redirect       uint32 // This is the code that the program returns for a redirect.
}

// Frame measures the BPF programs alone. A program changes its frame, so each run needs its own system call. The
// kernel's timing of an empty program is subtracted.
func Frame(out io.Writer, rounds int) error {
	var l resources
	defer l.close()
	r, err := l.newLoopbackRelay()
	if err != nil {
		return err
	}
	times := paired.Table{Title: fmt.Sprint("Under BPF_PROG_TEST_RUN; 10 Gbit/s leaves ", wireTime), Unit: "ns a frame"}
	counts := paired.Table{Title: "Executed", Unit: "BPF instructions a frame"}
	var trials []trial
	for _, h := range []hook{atXDP, atTC} {
		for i, p := range []frameCase{pushOver(1), pushOver(15), pop} {
			t, instructions, err := r.newTrial(h, p)
			t.name = string(h) + []string{" push", " push, 15 hops", " pop"}[i]
			if err != nil {
				return wrapError(t.name, err)
			}
			trials = append(trials, t)
			times.Series = append(times.Series, paired.Series{Name: t.name})
			counts.Series = append(counts.Series, paired.Series{Name: t.name, Values: instructions})
		}
	}
	err = onCore(lastCore, func() error {
		return paired.Rotate(cmp.Or(rounds, defaultRounds), len(trials), func(i int) error {
			nanoseconds, err := trials[i].time()
			times.Series[i].Values = append(times.Series[i].Values, nanoseconds)
			return wrapError(trials[i].name, err)
		})
	})
	if err != nil {
		return err
	}
	return errors.Join(times.Print(out), counts.Print(out))
}

func (l *resources) newLoopbackRelay() (*relay, error) {
	n, err := l.newLine(1)
	if err != nil {
		return nil, err
	}
	r, err := n.newRelay(atXDP)
	if err != nil {
		return nil, err
	}
	return r, errors.Join(
		r.datapath.SetPort(bpf.Port{Exit: bpf.Exit{Ifindex: loopback, Address: inMAC}, Hop: portHop(inPort)}, relayKey.Key),
		r.datapath.SetPort(bpf.Port{Exit: r.exit(n.out), Hop: portHop(outPort)}, relayKey.Key),
		r.datapath.Trust(bpf.Neighbour{Ifindex: loopback, Address: senderMAC}, senderMAC))
}

// newTrial loads the programs for one hook and frame. It also returns how many instructions each of several runs
// executed.
func (r *relay) newTrial(h hook, p frameCase) (t trial, instructions []float64, err error) {
	const xdpRedirect, tcRedirect = 4, 7
	t.redirect = tcRedirect
	if h == atXDP {
		t.redirect = xdpRedirect
	}
	t.frame, err = p.sent.Append(nil, chain.Ethertype)
	if err != nil {
		return t, nil, err
	}
	t.program, err = r.load(h, func(*ebpf.ProgramSpec) {})
	if err != nil {
		return t, nil, err
	}
	t.empty, err = r.load(h, func(spec *ebpf.ProgramSpec) {
		spec.Instructions = asm.Instructions{asm.Mov.Imm(asm.R0, int32(t.redirect)), asm.Return()}
	})
	if err == nil {
		instructions, err = r.countInstructions(h, t.frame)
	}
	return t, instructions, err
}

func (t trial) time() (nanoseconds float64, err error) {
	var spent time.Duration
	for range runsInATurn {
		_, idle, idleErr := t.empty.Benchmark(t.frame, 1, nil)
		code, busy, err := t.program.Benchmark(t.frame, 1, nil)
		err = errors.Join(err, idleErr)
		if err != nil || code != t.redirect {
			return 0, errors.Join(err, fmt.Errorf("the program returned %d", code))
		}
		spent += busy - idle
	}
	return float64(spent) / runsInATurn, nil
}
