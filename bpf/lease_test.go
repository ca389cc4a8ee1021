package bpf

import (
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// stayOnOneProcessor pins the test to one CPU, so that each frame finds the leases of the previous one. The thread ends with the test.
func stayOnOneProcessor(t *testing.T) {
	runtime.LockOSThread()
	var allowed, one unix.CPUSet
	testenv.Check(t, unix.SchedGetaffinity(0, &allowed))
	for cpu := 0; one.Count() == 0; cpu++ {
		if allowed.IsSet(cpu) {
			one.Set(cpu)
		}
	}
	testenv.Check(t, unix.SchedSetaffinity(0, &one))
}

func (p *policed) pushedHop(f ether.Frame) chain.Hop {
	p.Helper()
	got, err := ether.Decode(run(p, p.datapath, p.xdp, bare(f)).Frame, chain.Ethertype)
	testenv.Check(p, err)
	return got.Chain.Hop(0)
}

func (p *policed) paidUntil(neighbour chain.MAC) uint64 {
	var trust trustValue
	testenv.Check(p, p.datapath.objects.Neighbours.Lookup(Neighbour{Ifindex: loopback, Address: neighbour}.key(), &trust))
	return trust.Calls
}

// bucketWrites counts how many of a child's frames are charged to its shared bucket.
func (p *policed) bucketWrites(frames int) (writes int) {
	for range frames {
		before := p.paidUntil(childMAC)
		p.expect("pushed", upFrom(childMAC, 1, sealedType))
		if p.paidUntil(childMAC) != before {
			writes++
		}
	}
	return writes
}

func TestWithoutLeasesEachFramePaysForItself(t *testing.T) {
	d, err := openSpec(edited(t, withoutLeases), Options{PinDir: testenv.PinDir(t)})
	testenv.Check(t, err)
	defer d.Close()
	for _, xdp := range []bool{false, true} {
		p := &policed{T: t, datapath: d, site: usualSite(loopback, 99), xdp: xdp}
		p.site.node.Limits = Limits{Neighbour: 2000}
		p.site.install(t, d)
		if p.bucketWrites(64) != 64 {
			t.Error("a frame went by on a lease")
		}
	}
}

func TestALeaseSparesTheSharedBucketAndEndsWithAnyChange(t *testing.T) {
	stayOnOneProcessor(t)
	eachPolicer(t, func(p *policed) {
		p.site.node.Limits = Limits{Edge: 2000, Neighbour: 200_000}
		p.site.install(p, p.datapath)
		fromChild := upFrom(childMAC, 1, sealedType)
		if writes := p.bucketWrites(64); writes != 2 && !framesMayInterleave() {
			p.Errorf("64 frames wrote to the neighbour's bucket %d times", writes)
		}

		// Each of these comes while a lease has frames left.
		tagged, namesake := fromChild, fromChild
		tagged.VLAN, namesake.Source[1] = 7, 9
		if p.pushedHop(fromChild).Edge || !p.pushedHop(namesake).Edge || !p.pushedHop(upFrom(childMAC, 0, sealedType)).Edge || p.xdp && !p.pushedHop(tagged).Edge {
			p.Error("a lease vouched for the wrong frames")
		}
		p.site.port.Hop.Digest++
		testenv.Check(p, p.datapath.SetPort(p.site.port, currentKey.Key))
		if p.pushedHop(fromChild).Digest != p.site.port.Hop.Digest {
			p.Error("a lease outlived a change of location")
		}
		testenv.Check(p, p.datapath.Distrust(Neighbour{Ifindex: loopback, Address: childMAC}))
		if !p.pushedHop(fromChild).Edge {
			p.Error("a lease outlived the trust in its neighbour")
		}
		p.expect("popped", p.downTo(terminalMAC, 0))
		testenv.Check(p, p.datapath.RemovePort(loopback))
		p.expect("drop_unknown_port", p.downTo(terminalMAC, 0))
	})
}

func TestWastedLeasesCostNoFrame(t *testing.T) {
	stayOnOneProcessor(t)
	eachPolicer(t, func(p *policed) {
		p.site.node.Limits = Limits{Neighbour: 1000} // a burst of 116 frames, with room for a lease
		p.site.install(p, p.datapath)
		for range 50 {
			p.expect("pushed", upFrom(childMAC, 1, sealedType))
			testenv.Check(p, p.datapath.endLeases())
		}
	})
}
