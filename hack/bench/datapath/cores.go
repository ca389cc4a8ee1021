package datapath

import (
	"cmp"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"

	"github.com/emsvc/emsvc/hack/bench/paired"
)

// Cores compares the throughput of two cores with that of one, by the wall clock. Both cores carry the frames of one
// neighbour between the same two ports, which is the worst case for contention in the datapath.
func Cores(out io.Writer, rounds int) error {
	var l resources
	defer l.close()
	table := paired.Table{Title: "Two cores", Unit: "million frames a second"}
	var flows []*flow
	for _, c := range []struct {
		forwarder
		sinkHook ebpf.ProgramType
		target   float64
	}{
		{bridge, ebpf.SchedCLS, 0}, {bareXDP, ebpf.XDP, 0},
		{xdpPush, ebpf.XDP, 1.8}, {xdpPop, ebpf.XDP, 1.8}, {tcPush, ebpf.SchedCLS, 1.8}, {tcPop, ebpf.SchedCLS, 1.8},
	} {
		f, err := l.newFlow(c.forwarder, c.sinkHook, 2)
		if err != nil {
			return wrapError(c.name, err)
		}
		one, two := c.name+", one", c.name+", two"
		flows = append(flows, f)
		table.Series = append(table.Series, paired.Series{Name: one}, paired.Series{Name: two})
		table.Ratios = append(table.Ratios, paired.Ratio{Of: two, To: one, AtLeast: c.target})
	}
	err := paired.Rotate(cmp.Or(rounds, defaultRounds), len(table.Series), func(i int) error {
		rate, err := flows[i/2].rateOnCores(1 + i%2)
		table.Series[i].Values = append(table.Series[i].Values, rate/1e6)
		return wrapError(table.Series[i].Name, err)
	})
	if err != nil {
		return err
	}
	return table.Print(out)
}

// rateOnCores returns the total rate of n senders, each on its own core. A sender is timed only while all of them are
// sending.
func (f *flow) rateOnCores(n int) (perSecond float64, err error) {
	const warmUp, batch = framesInATurn / 8, 128
	var (
		warm, sent atomic.Int64
		done       atomic.Bool
		all        sync.WaitGroup
		rates      = make([]float64, n)
		failures   = make([]error, n)
	)
	for core := range n {
		all.Go(func() {
			defer done.Store(true)
			failures[core] = onCore(core, func() (err error) {
				frames := 0
				defer func() { sent.Add(int64(frames)) }()
				sendWhile := func(more func() bool) {
					for ; err == nil && !done.Load() && more(); frames += batch {
						err = f.senders[core].send(batch)
					}
				}
				sendWhile(func() bool { return frames < warmUp })
				warm.Add(1)
				sendWhile(func() bool { return warm.Load() < int64(n) })
				began, before := time.Now(), frames
				sendWhile(func() bool { return frames-before < framesInATurn })
				rates[core] = float64(frames-before) / time.Since(began).Seconds()
				return err
			})
		})
	}
	all.Wait()
	for _, rate := range rates {
		perSecond += rate
	}
	err = errors.Join(failures...)
	if err == nil {
		f.sent += uint64(sent.Load())
		err = f.sink.await(f.sent)
	}
	if err == nil && f.check != nil {
		err = f.check()
	}
	return perSecond, err
}
