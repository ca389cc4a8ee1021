package bpf

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/sys/netns"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// bench is a node with two ports, "in" and "out", and a wire at the far end of each.
type bench struct {
	node, far    *netns.Namespace
	site         site
	options      Options
	xdp          bool
	datapath     *Datapath
	below, above *netns.Wire
}

func eachHook(t *testing.T, test func(*testing.T, *bench)) {
	for _, hook := range []string{"tc", "clsact", "xdp"} {
		t.Run(hook, func(t *testing.T) {
			b := &bench{node: testenv.Namespace(t), far: testenv.Namespace(t), xdp: hook == "xdp"}
			b.options = Options{PinDir: testenv.PinDir(t), Clsact: hook == "clsact"}
			var in, out int
			in, b.below = b.cable(t, "in")
			out, b.above = b.cable(t, "out")
			b.site = usualSite(in, out)
			b.site.port.StripsTags = true
			b.start(t)
			test(t, b)
		})
	}
}

func (b *bench) cable(t *testing.T, name string) (ifindex int, far *netns.Wire) {
	testenv.Check(t, netns.Cable(netns.End{Namespace: b.node, Name: name}, netns.End{Namespace: b.far, Name: name}))
	testenv.Check(t, b.node.OnLink(name, func(l netlink.Link) error { ifindex = l.Attrs().Index; return nil }))
	testenv.Check(t, b.far.Do(func() error { // Without this, a veth accepts no XDP redirect.
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		return tool.Change(name, map[string]bool{"rx-gro": true})
	}))
	far, err := b.far.Wire(name)
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, far.Close()) })
	return ifindex, far
}

func (b *bench) start(t *testing.T) {
	testenv.Check(t, b.node.Do(func() (err error) {
		b.datapath, err = Open(b.options)
		return err
	}))
	t.Cleanup(func() { _ = b.datapath.Close() }) // some tests have closed it
	b.site.install(t, b.datapath)
	uplink := Port{Exit: b.site.node.Uplink.Exit, Hop: chain.Hop{Port: 2}}
	testenv.Check(t, b.datapath.SetPort(uplink, currentKey.Key))
	for _, ifindex := range []int{b.site.port.Ifindex, uplink.Ifindex} {
		testenv.Check(t, b.node.Do(func() error { return b.datapath.Attach(ifindex, b.xdp) }))
	}
}

func cross(t *testing.T, from, to *netns.Wire, f ether.Frame) ether.Frame {
	t.Helper()
	testenv.Check(t, from.Send(bare(f)))
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Timeout)
	defer cancel()
	captured, err := to.Capture(ctx)
	testenv.Check(t, err)
	got, err := ether.Decode(captured.Frame, chain.Ethertype)
	testenv.Check(t, err)
	return got
}

// roundTrip sends a frame up, sends it back as a PONA would, and checks both arrivals.
func (b *bench) roundTrip(t *testing.T, vlan uint16, hops, size int) {
	t.Helper()
	sent := frame(chain.Up, terminalMAC, portMAC, hopsBelow(hops), payload(size))
	sent.VLAN, sent.Priority = vlan, 1
	up := cross(t, b.below, b.above, sent)
	if up.VLAN != b.site.node.Uplink.VLAN || up.VLAN != 0 && up.Priority != b.site.node.Priority ||
		up.Destination != parentMAC || up.Chain.Hop(0).VLAN != vlan ||
		!up.Chain.Authentic(0, currentKey.Key, connection) {
		t.Fatalf("%d hops and %d bytes on VLAN %d went up as %+v", hops, size, vlan, up)
	}
	up.Kind, up.Source, up.Destination = chain.Down, up.Destination, up.Source
	sent.Kind, sent.Source, sent.Destination, sent.Priority = chain.Down, sent.Destination, sent.Source, b.site.node.Priority
	if down := cross(t, b.above, b.below, up); !bytes.Equal(bare(down), bare(sent)) {
		t.Fatalf("%+v came back as %+v", sent, down)
	}
}

func (b *bench) count(t *testing.T, outcome datapathOutcome) uint64 {
	counters, err := b.datapath.Counters()
	testenv.Check(t, err)
	return counters[outcome].Frames
}

func TestEverySizeCrossesTheWire(t *testing.T) {
	eachHook(t, func(t *testing.T, b *bench) {
		for size := range chain.MaxPayload + 1 {
			b.roundTrip(t, 0, size%16, size)
			b.roundTrip(t, 0, 0, size)
		}
		if byXDP := b.count(t, datapathOutcomePUSHED_BY_XDP) > 0 && b.count(t, datapathOutcomePOPPED_BY_XDP) > 0; byXDP != b.xdp {
			t.Errorf("forwarded by XDP: %v", byXDP)
		}
	})
}

func TestVLANTagsAreReplacedAndRestored(t *testing.T) {
	eachHook(t, func(t *testing.T, b *bench) {
		for _, uplink := range []uint16{0, 4094} {
			b.site.node.Uplink.VLAN = uplink
			b.site.install(t, b.datapath)
			for _, vlan := range []uint16{0, 911} {
				b.roundTrip(t, vlan, 0, 1)
				b.roundTrip(t, vlan, 15, 480)
			}
		}
	})
}

func TestXDPLeavesToTCAnExitThatCannotTakeIt(t *testing.T) {
	eachHook(t, func(t *testing.T, b *bench) {
		b.site.node.Uplink.Exit.TakesXDP, b.site.port.TakesXDP = false, false
		b.site.install(t, b.datapath)
		b.roundTrip(t, 0, 1, 200)
		if b.count(t, datapathOutcomePUSHED) != 1 || b.count(t, datapathOutcomePOPPED) != 1 {
			t.Error("tc did not do both")
		}
	})
}

// attachments describes what is on the hooks of the port "in".
func (b *bench) attachments(t *testing.T) string {
	var tcx, classic, qdiscs int
	var xdp bool
	testenv.Check(t, b.node.OnLink("in", func(l netlink.Link) error {
		xdp = l.Attrs().Xdp != nil && l.Attrs().Xdp.Attached
		if found, err := link.QueryPrograms(link.QueryOptions{Target: l.Attrs().Index, Attach: ebpf.AttachTCXIngress}); err == nil {
			tcx = len(found.Programs)
		}
		present, err := filters(l.Attrs().Index, netlink.HANDLE_MIN_INGRESS)
		all, listErr := netlink.QdiscList(l)
		classic, qdiscs = len(present), len(all)
		return errors.Join(err, listErr)
	}))
	return fmt.Sprintf("tc=%d xdp=%v clsact=%v", tcx+classic, xdp, qdiscs > 1)
}

func TestDatapathOutlivesItsProcessUntilDetached(t *testing.T) {
	eachHook(t, func(t *testing.T, b *bench) {
		attached := b.attachments(t)
		if _, err := Open(b.options); !errors.Is(err, ErrBusy) {
			t.Errorf("opening twice: %v", err)
		}
		testenv.Check(t, b.datapath.Close())
		b.roundTrip(t, 0, 1, 200)

		b.start(t)
		b.roundTrip(t, 0, 1, 200)
		if got := b.attachments(t); got != attached || got[:4] != "tc=1" {
			t.Errorf("after a restart: %s, before: %s", got, attached)
		}
		if pushed := b.count(t, datapathOutcomePUSHED) + b.count(t, datapathOutcomePUSHED_BY_XDP); pushed != 2 {
			t.Errorf("%d frames counted across the restart", pushed)
		}

		testenv.Check(t, b.datapath.Close())
		if b.xdp { // A classic filter has no link that would show this.
			if err := b.far.Do(func() error { _, err := Detach(b.options.PinDir); return err }); err == nil {
				t.Error("detached from another namespace")
			}
		}
		testenv.Check(t, b.node.Do(func() error { _, err := Detach(b.options.PinDir); return err }))
		if got := b.attachments(t); got != "tc=0 xdp=false clsact=false" || exists(b.options.PinDir) {
			t.Errorf("after detaching: %s", got)
		}
	})
}

func TestMapsOfAnotherVersionAreLeftAlone(t *testing.T) {
	dir := testenv.PinDir(t)
	testenv.Check(t, os.MkdirAll(filepath.Join(dir, "maps-v99"), 0o700))
	if _, err := Open(Options{PinDir: dir}); err == nil || exists(filepath.Join(dir, "maps-v2")) {
		t.Errorf("opened, or changed: %v", err)
	}
}
