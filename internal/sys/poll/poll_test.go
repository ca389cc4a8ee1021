package poll

import (
	"errors"
	"net/netip"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func listen(t *testing.T, address string) (*UDP, uint16) {
	t.Helper()
	u, err := ListenUDP(netip.AddrPortFrom(netip.MustParseAddr(address), 0), 0)
	testenv.Check(t, err)
	t.Cleanup(func() { u.Close() })
	name, err := unix.Getsockname(u.fd)
	testenv.Check(t, err)
	if v4, is := name.(*unix.SockaddrInet4); is {
		return u, uint16(v4.Port)
	}
	return u, uint16(name.(*unix.SockaddrInet6).Port)
}

func newLoop(t *testing.T) *Loop {
	l, err := NewLoop()
	testenv.Check(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

func TestEveryFamilyGoesBothWays(t *testing.T) {
	testenv.Root(t)
	testenv.Check(t, testenv.Namespace(t).Do(func() error {
		for _, c := range []struct{ listen, peer string }{{"127.0.0.1", "127.0.0.1"}, {"::1", "::1"}, {"0.0.0.0", "127.0.0.1"}, {"0.0.0.0", "::1"}, {"::", "127.0.0.1"}} {
			ours, port := listen(t, c.listen)
			theirs, theirPort := listen(t, c.peer)
			pass := func(from, to *UDP, fromPort, toPort uint16) {
				loopback, b := netip.MustParseAddr(c.peer), make([]byte, 8)
				sent := from.WriteTo([]byte("hello"), netip.AddrPortFrom(loopback, toPort))
				_, _ = unix.Poll([]unix.PollFd{{Fd: int32(to.fd), Events: unix.POLLIN}}, int(testenv.Timeout.Milliseconds()))
				if n, source, err := to.ReadFrom(b); string(b[:n]) != "hello" || source != netip.AddrPortFrom(loopback, fromPort) {
					t.Errorf("%v: read %q from %s: %v", c, b[:n], source, errors.Join(sent, err))
				}
			}
			pass(ours, theirs, port, theirPort)
			pass(theirs, ours, theirPort, port)
		}
		return nil
	}))
}

func TestClosedFileLeavesItsNumberAlone(t *testing.T) {
	old, _ := listen(t, "127.0.0.1")
	testenv.Check(t, old.Close())
	next, _ := listen(t, "127.0.0.1")
	if _, err := old.Read(nil); !errors.Is(err, os.ErrClosed) || !errors.Is(old.Close(), os.ErrClosed) {
		t.Errorf("a closed file read with %v", err)
	}
	if _, err := next.Read(make([]byte, 1)); !errors.Is(err, unix.EAGAIN) {
		t.Errorf("the next file read with %v", err)
	}
}

// A callback that reads nothing keeps its socket readable, like a flood.
func TestFloodsLeaveTheTrunkItsShare(t *testing.T) {
	const floods, turns = 4 * Turn, 40
	l, reads, trunkReads := newLoop(t), 0, 0
	flood := func(watch func(*File, func()) error, read func()) {
		u, port := listen(t, "127.0.0.1")
		testenv.Check(t, errors.Join(watch(&u.File, read), u.WriteTo([]byte{0}, netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), port))))
	}
	flood(l.WatchTrunk, func() { trunkReads++ })
	for range floods {
		flood(l.Watch, func() {
			reads++
			if reads == turns*Turn {
				l.epoll.Close() // which ends the drain
			}
		})
	}
	for reads < turns*Turn {
		l.drain()
	}
	if trunkReads < turns {
		t.Errorf("the trunk was read %d times in %d turns", trunkReads, turns)
	}
}

func TestPacketsArriveAsTheWakeUpModeChanges(t *testing.T) {
	l := newLoop(t)
	l.coalescer = coalescer{since: time.Now(), ticking: true}
	u, port := listen(t, "127.0.0.1")
	var timerReads, packetReads atomic.Int32
	testenv.Check(t, l.Watch(&u.File, func() {
		if _, err := u.Read(make([]byte, 1)); err == nil && l.coalescer.ticking {
			timerReads.Add(1)
		} else if err == nil {
			packetReads.Add(1)
		}
	}))
	var ended atomic.Bool
	go func() {
		l.Run()
		ended.Store(true)
	}()
	var sent int32
	testenv.Eventually(t, "the loop has slowed down", func() bool {
		if timerReads.Load()+packetReads.Load() == sent && packetReads.Load() < 2 {
			sent++
			testenv.Check(t, u.WriteTo([]byte{0}, netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), port)))
		}
		return packetReads.Load() == 2
	})
	testenv.Check(t, l.Close())
	testenv.Eventually(t, "the loop has ended", ended.Load)
}

func TestWakeUpModeFollowsTheLoad(t *testing.T) {
	now := time.Unix(0, 0)
	p := coalescer{since: now}
	for _, step := range []struct {
		calls   int
		ticking bool
	}{{10, false}, {50, false}, {60, true}, {1000, true}, {40, true}, {30, false}, {50, false}} {
		now = now.Add(rateWindow * tick)
		p.reads = step.calls * int(rateWindow*tick/(20*time.Millisecond))
		if got := p.decide(now); got != step.ticking {
			t.Errorf("with %d calls, ticking is %t", step.calls, got)
		}
	}
}
