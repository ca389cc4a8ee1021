package bpf

import (
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

var (
	nodeMAC     = chain.MAC{2, 0, 0, 0, 0, 1}
	portMAC     = chain.MAC{2, 0, 0, 0, 1, 1}
	hardwareMAC = chain.MAC{2, 0, 0, 0, 1, 9}
	uplinkMAC   = chain.MAC{2, 0, 0, 0, 1, 2}
	parentMAC   = chain.MAC{2, 0, 0, 0, 2, 1}
	childMAC    = chain.MAC{2, 0, 0, 0, 3, 1}
	terminalMAC = chain.MAC{2, 0, 0, 0, 4, 1}

	currentKey  = HopKey{Number: 2, Key: chain.Key{1, 2, 3, 15: 4}}
	previousKey = HopKey{Number: 1, Key: chain.Key{5, 6, 7, 15: 8}}
)

const (
	connection = chain.ConnectionID(0x0102030405060708)
	portNumber = 0x1234
	// A test run's frames arrive on the loopback interface, and go nowhere.
	loopback = 1
)

// site is one node's settings, for the kernel and for the model alike.
type site struct {
	node Node
	port Port
}

func usualSite(in, out int) site {
	return site{
		node: Node{
			Address: nodeMAC, Enrolled: true, Key: currentKey, Previous: &previousKey, Priority: 5,
			Uplink: Uplink{Exit: Exit{Ifindex: out, Address: uplinkMAC, TakesXDP: true}, NextHop: parentMAC},
			Offer:  [OfferSize]byte{2, 3, 2, 0, 0, 0, 0, 1, 47: 0xEE},
		},
		port: Port{
			Exit: Exit{Ifindex: in, Address: portMAC, TakesXDP: true}, Hardware: hardwareMAC,
			Hop: chain.Hop{
				Node: nodeMAC, Port: portNumber, Position: [16]byte{0x4B, 15: 0x41},
				Medium: chain.MediumWiFi, KeyNumber: currentKey.Number, Digest: 0xD16E57,
			},
		},
	}
}

func (s site) install(t testing.TB, d *Datapath) {
	t.Helper()
	testenv.Check(t, d.SetNode(s.node))
	testenv.Check(t, d.SetPort(s.port, s.node.Key.Key))
	testenv.Check(t, d.Trust(Neighbour{Ifindex: s.port.Ifindex, Address: childMAC}, childMAC))
}

func open(t testing.TB, options Options) *Datapath {
	t.Helper()
	d, err := Open(options)
	if err != nil {
		t.Fatalf("%+v", err)
	}
	t.Cleanup(func() { _ = d.Close() }) // some tests have closed it
	return d
}

// hopsBelow is a chain that other nodes made.
func hopsBelow(n int) (c chain.Chain) {
	for i := range n {
		c = c.Push(chain.Hop{Node: chain.MAC{2, 9, 5: byte(i)}, Port: 1}, chain.Key{byte(i)}, connection)
	}
	return c
}

func payload(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(i*7 + 100)
	}
	return b
}

func frame(kind chain.Kind, from, to chain.MAC, hops chain.Chain, payload []byte) ether.Frame {
	return ether.Frame{Destination: to, Source: from, Frame: chain.Frame{Kind: kind, Connection: connection, Chain: hops, Payload: payload}}
}

// bare encodes a frame without Ethernet's padding.
func bare(f ether.Frame) []byte {
	b, err := f.Append(nil, chain.Ethertype)
	if err != nil {
		panic(err)
	}
	size := 14 + chain.HeaderSize + len(f.Chain) + len(f.Payload)
	if f.VLAN != 0 {
		size += 4
	}
	return b[:size]
}

// verdict is the common meaning of the tc and XDP return codes.
type verdict string

const (
	ignored    verdict = "ignored"
	dropped    verdict = "dropped"
	redirected verdict = "redirected"
	consumed   verdict = "consumed"
)

type result struct {
	Verdict verdict
	Outcome string
	Frame   []byte // as sent on, delivered or left
}

// run gives a frame to the kernel's copy of the programs: tc alone, or XDP with tc behind it.
func run(t testing.TB, d *Datapath, xdp bool, in []byte) result {
	t.Helper()
	outcomes := watch(t, d)
	r := runHooks(t, d, xdp, in)
	r.Outcome = strings.Join(outcomes(), "")
	switch {
	case r.Verdict == dropped && r.Outcome == "delivered":
		r.Verdict = consumed
		delivery, err := d.Receive()
		testenv.Check(t, err)
		r.Frame = delivery.Frame
	case r.Verdict == dropped:
		r.Frame = nil
	}
	return r
}

// watch returns a function that names the counters which have moved since.
func watch(t testing.TB, d *Datapath) func() []string {
	before, err := d.Counters()
	testenv.Check(t, err)
	return func() (moved []string) {
		after, err := d.Counters()
		testenv.Check(t, err)
		for i, counter := range after {
			if counter.Frames != before[i].Frames && counter.Name != "handed_to_tc" {
				moved = append(moved, strings.TrimSuffix(strings.TrimSuffix(counter.Name, "_tc"), "_xdp"))
			}
		}
		return moved
	}
}

func runHooks(t testing.TB, d *Datapath, xdp bool, in []byte) result {
	t.Helper()
	r := result{Verdict: ignored, Frame: in}
	if xdp {
		r = runProgram(t, d.objects.EmsvcXdp, in, map[uint32]verdict{1: dropped, 2: ignored, 4: redirected})
	}
	if r.Verdict == ignored {
		r = runProgram(t, d.objects.EmsvcTc, r.Frame, map[uint32]verdict{1<<32 - 1: ignored, 2: dropped, 7: redirected})
	}
	return r
}

func runProgram(t testing.TB, program *ebpf.Program, in []byte, verdicts map[uint32]verdict) result {
	t.Helper()
	options := ebpf.RunOptions{Data: in, DataOut: make([]byte, 2048)}
	code, err := program.Run(&options)
	testenv.Check(t, err)
	return result{Verdict: verdicts[code], Frame: options.DataOut}
}
