package poll

import (
	"context"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A wake-up costs more than a packet does. So a busy loop is woken by the clock and no longer
// by each packet, which delays speech by at most one tick.
const (
	tick = time.Millisecond
	// It starts at the packets of 60 calls, and stops at those of 40.
	startTicking, stopTicking = 3, 2 // reads in a tick
	paceWindow                = 100  // ticks
)

// pace decides whether to go by the clock. It has none itself.
type pace struct {
	since   time.Time
	reads   int
	ticking bool
}

func (p *pace) decide(now time.Time) (ticking bool) {
	ticks := int(now.Sub(p.since) / tick)
	if surge := p.reads >= startTicking*max(ticks, paceWindow); surge || ticks >= paceWindow {
		*p = pace{since: now, ticking: surge || p.ticking && p.reads >= stopTicking*ticks}
	}
	return p.ticking
}

// Run returns once the loop is closed.
func (l *Loop) Run() {
	for l.open.Err() == nil {
		if l.pace.ticking {
			l.byClock()
		} else {
			l.byPackets()
		}
	}
}

// byPackets runs the loop while it has little to do.
func (l *Loop) byPackets() {
	l.epoll.mu.RLock()
	fd, err := unix.FcntlInt(uintptr(l.epoll.fd), unix.F_DUPFD_CLOEXEC, 0)
	l.epoll.mu.RUnlock()
	if err != nil {
		l.pace.ticking = true // which needs no new descriptor
		return
	}
	// The runtime wakes a thread for any file that it has, awaited or not, and so gets this one only for now.
	files := os.NewFile(uintptr(fd), "epoll")
	defer files.Close()
	defer context.AfterFunc(l.open, func() { _ = files.Close() })() // it has nothing to flush
	await(files, func(uintptr) (done bool) { return l.drain() })
}

// byClock runs the loop while it is busy.
func (l *Loop) byClock() {
	every := unix.NsecToTimespec(int64(tick))
	started := false
	await(l.timer, func(timer uintptr) (done bool) {
		if !started {
			_ = unix.TimerfdSettime(int(timer), 0, &unix.ItimerSpec{Interval: every, Value: every}, nil) // it fails only for bad arguments
			started = true
			return false
		}
		var expiries uint64 // until they are read, there are no more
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
