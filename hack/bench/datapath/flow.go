package datapath

import (
	"bytes"
	"context"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/emsvc/emsvc/chain"
)

// flow sends frames from a sender, through a forwarder, to a sink.
type flow struct {
	senders []*sender // There is one for each queue.
	sink    *sink
	prepare func() error
	check   func() error
	sent    uint64
}

func (l *resources) newFlow(through forwarder, sinkHook ebpf.ProgramType, queues int) (*flow, error) {
	n, err := l.newLine(queues)
	if err != nil {
		return nil, err
	}
	// A veth accepts an XDP redirect only if it has GRO or an XDP program.
	if err := n.sink.setFeatures(map[string]bool{"rx-gro": true}); err != nil {
		return nil, err
	}
	p, err := through.install(n)
	if err != nil {
		return nil, err
	}
	arrives, err := p.arrives.Append(nil, chain.Ethertype)
	if err != nil {
		return nil, err
	}
	f := &flow{prepare: p.prepare, check: p.check}
	for range queues {
		s, err := n.newSender(n.sender, p.sent)
		if err != nil {
			return nil, err
		}
		f.senders = append(f.senders, s)
	}
	if err := f.sample(n, arrives); err != nil {
		return nil, err
	}
	f.sink, err = n.newSink(sinkHook, len(arrives))
	return f, err
}

// sample sends one frame, and compares what arrives byte for byte. It must run before the sink is attached, which drops
// every frame.
func (f *flow) sample(n *line, wanted []byte) error {
	wire, err := n.sink.Namespace.Wire(n.sink.Name)
	if err != nil {
		return err
	}
	defer wire.Close()
	if err := f.senders[0].send(1); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), waitTimeout)
	defer cancel()
	got, err := wire.Capture(ctx)
	if err == nil && !bytes.Equal(got.Frame, wanted) {
		return fmt.Errorf("the sink got %x, not %x", got.Frame, wanted)
	}
	return err
}

func (f *flow) carry(frames int) error {
	if err := f.senders[0].send(frames); err != nil {
		return err
	}
	f.sent += uint64(frames)
	return f.sink.await(f.sent)
}
