package datapath

import (
	"errors"
	"fmt"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/sys/netns"
)

var (
	relayMAC = chain.MAC{2, 5: 5}
	relayKey = bpf.HopKey{Number: 1, Key: chain.Key{1, 2, 3}}
)

// hook is where a program is attached, spelled as in the names of the datapath's counters.
type hook string

const atTC, atXDP hook = "tc", "xdp"

// relay is the datapath of an enrolled relay, with the sender below it and the sink above.
type relay struct {
	line     *line
	datapath *bpf.Datapath
	pinDir   string
	hook     hook
}

func (n *line) newRelay(h hook) (*relay, error) {
	pins, err := netns.NewMount("bpf")
	if err != nil {
		return nil, err
	}
	n.closeLater(pins)
	r := &relay{line: n, hook: h, pinDir: pins.Path() + "/pins"}
	r.datapath, err = bpf.Open(bpf.Options{PinDir: r.pinDir})
	if err != nil {
		return nil, err
	}
	n.closeLater(r.datapath)
	return r, r.datapath.SetNode(bpf.Node{
		Address: relayMAC, Enrolled: true, Key: relayKey, Uplink: bpf.Uplink{Exit: r.exit(n.out), NextHop: sinkMAC},
		Priority: ether.Voice, Limits: bpf.Limits{Edge: 2000, Call: 100_000_000, Neighbour: 100_000_000}, // The rate limits run, but drop nothing.
	})
}

func (r *relay) exit(e end) bpf.Exit {
	return bpf.Exit{Ifindex: e.ifindex, Address: e.Address, TakesXDP: r.hook == atXDP}
}

func (r *relay) attach() error {
	return r.line.forwarder.Do(func() error {
		err := r.datapath.Trust(bpf.Neighbour{Ifindex: r.line.in.ifindex, Address: senderMAC}, senderMAC)
		for number, e := range map[uint16]end{inPort: r.line.in, outPort: r.line.out} {
			port := bpf.Port{Exit: r.exit(e), Hardware: e.Address, Upstream: number == outPort, StripsTags: r.hook == atXDP, Hop: portHop(number)}
			err = errors.Join(err, r.datapath.SetPort(port, relayKey.Key), r.datapath.Attach(e.ifindex, r.hook == atXDP))
		}
		return err
	})
}

func (r *relay) detach() error {
	return r.line.forwarder.Do(func() error {
		return errors.Join(r.datapath.RemovePort(r.line.in.ifindex), r.datapath.RemovePort(r.line.out.ifindex))
	})
}

// checkHook fails if a frame was dropped, or if XDP handed a frame to tc. The speed of tc would then be reported as
// that of XDP.
func (r *relay) checkHook() error {
	counters, err := r.datapath.Counters()
	for _, c := range counters {
		if c.Frames > 0 && c.Name != "pushed_"+string(r.hook) && c.Name != "popped_"+string(r.hook) {
			return fmt.Errorf("%d frames were counted as %s", c.Frames, c.Name)
		}
	}
	return err
}
