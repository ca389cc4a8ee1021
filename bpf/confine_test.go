package bpf

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

// internal/node/acl tests the rules, on a bridge.

func TestConfinementOutlivesItsProcessUntilLifted(t *testing.T) {
	eachHook(t, func(t *testing.T, b *bench) {
		free := b.attachments(t)
		confine := func(scopes map[Scope]Confinement) {
			testenv.Check(t, b.node.Do(func() error { return b.datapath.Confine(scopes) }))
		}
		port := map[Scope]Confinement{{Ifindex: b.site.port.Ifindex}: {}}
		confine(port)
		confined := b.attachments(t)
		testenv.Check(t, b.datapath.Close())
		testenv.Check(t, b.below.Send(slices.Concat(portMAC[:], terminalMAC[:], []byte{0x88, 0x8e}, payload(60))))
		testenv.Check(t, b.below.Send(slices.Concat(portMAC[:], terminalMAC[:], []byte{0x88, 0xB6}, payload(60))))
		testenv.Check(t, b.below.Send(slices.Concat([]byte{1, 0x80, 0xc2, 0, 0, 3}, terminalMAC[:], []byte{0x88, 0x8e}, payload(60))))
		b.roundTrip(t, 0, 1, 200)
		b.roundTrip(t, 911, 1, 200)

		b.start(t)
		if dropped := b.count(t, datapathOutcomeDROP_CONFINED); dropped != 2 {
			t.Errorf("%d frames were dropped, where only EAPOL for the authenticator should pass", dropped)
		}
		confine(port)
		if b.attachments(t) != confined {
			t.Errorf("after a restart: %s, before: %s", b.attachments(t), confined)
		}
		confine(nil)
		if b.attachments(t) != free {
			t.Errorf("lifted: %s, at first: %s", b.attachments(t), free)
		}
		confine(port)
		testenv.Check(t, b.datapath.Close())
		testenv.Check(t, b.node.Do(func() error { _, err := Detach(b.options.PinDir); return err }))
		if got := b.attachments(t); got != "tc=0 xdp=false clsact=false" {
			t.Errorf("after detaching: %s", got)
		}
	})
}

func TestMapsFitARouter(t *testing.T) {
	d, total := open(t, Options{PinDir: testenv.PinDir(t)}), 0
	pins, err := filepath.Glob(filepath.Join(d.pins.maps(), "*"))
	testenv.Check(t, err)
	for _, pin := range pins {
		m, err := ebpf.LoadPinnedMap(pin, nil)
		testenv.Check(t, err)
		info, err := os.ReadFile(fmt.Sprint("/proc/self/fdinfo/", m.FD()))
		testenv.Check(t, err)
		_, memlock, _ := strings.Cut(string(info), "memlock:")
		var size int
		_, err = fmt.Sscan(memlock, &size)
		testenv.Check(t, err)
		testenv.Check(t, m.Close())
		total += size
	}
	t.Logf("%d bytes", total)
	if total == 0 || total > 4_000_000 {
		t.Fail()
	}
}
