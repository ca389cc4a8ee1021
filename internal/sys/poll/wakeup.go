package poll

import (
	"context"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A wake-up costs more than processing a packet. So a busy loop is woken by a timer and not by each packet, like
// interrupt coalescing. That delays audio by at most one tick.
const (
	tick = time.Millisecond
	// The timer starts at the packet rate of 60 calls, and stops at that of 40.
	startTicking, stopTicking = 3, 2 // reads in a tick
	rateWindow                = 100  // ticks
)

// coalescer decides from the packet rate whether the loop is woken by the timer. It reads no clock itself.
type coalescer struct {
	since   time.Time
	reads   int
	ticking bool
}

func (p *coalescer) decide(now time.Time) (ticking bool) {
	ticks := int(now.Sub(p.since) / tick)
	if surge := p.reads >= startTicking*max(ticks, rateWindow); surge || ticks >= rateWindow {
		*p = coalescer{since: now, ticking: surge || p.ticking && p.reads >= stopTicking*ticks}
	}
	return p.ticking
}

// Run calls the read callbacks until the loop is closed.
func (l *Loop) Run() {
	for l.open.Err() == nil {
		if l.coalescer.ticking {
			l.wakeOnTimer()
		} else {
			l.wakeOnPackets()
		}
	}
}

// wakeOnPackets runs the loop while it is lightly loaded.
func (l *Loop) wakeOnPackets() {
	l.epoll.mu.RLock()
	fd, err := unix.FcntlInt(uintptr(l.epoll.fd), unix.F_DUPFD_CLOEXEC, 0)
	l.epoll.mu.RUnlock()
	if err != nil {
		l.coalescer.ticking = true // The timer needs no new descriptor.
		return
	}
	// The runtime wakes a thread for every file in its poller, even if nobody waits for it. So it gets a duplicate of
	// the epoll descriptor, and only while this mode lasts.
	files := os.NewFile(uintptr(fd), "epoll")
	defer files.Close()
	defer context.AfterFunc(l.open, func() { _ = files.Close() })() // it has nothing to flush
	await(files, func(uintptr) (done bool) { return l.drain() })
}

// wakeOnTimer runs the loop while it is busy.
func (l *Loop) wakeOnTimer() {
	every := unix.NsecToTimespec(int64(tick))
	started := false
	await(l.timer, func(timer uintptr) (done bool) {
		if !started {
			_ = unix.TimerfdSettime(int(timer), 0, &unix.ItimerSpec{Interval: every, Value: every}, nil) // it fails only for bad arguments
			started = true
			return false
		}
		var expiries uint64 // The timer does not fire again until this has been read.
		_, _, _ = unix.RawSyscall(unix.SYS_READ, timer, uintptr(unsafe.Pointer(&expiries)), unsafe.Sizeof(expiries))
		return l.drain()
	})
}

// await calls f at once and then whenever a file becomes readable, until it is done or the file is closed.
func await(file *os.File, f func(fd uintptr) (done bool)) {
	if raw, err := file.SyscallConn(); err == nil {
		_ = raw.Read(f)
	}
}
