// Package poll reads many sockets from one goroutine, with epoll. A goroutine per socket would cost a wake-up, a cold
// stack and a second, empty read for every packet.
//
// All read callbacks run on the goroutine in [Loop.Run]. A watched file's lock is taken before the loop's locks.
package poll

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
)

// Turn is the number of files that are read before the trunk is read again. The trunk's callback should read up to as
// many packets.
const Turn = 64

// Loop calls the read callbacks of its files. Each file gets one call per turn, so a flood on one file delays the
// others little.
type Loop struct {
	// Progress lets a watchdog detect a callback that hangs.
	Progress sdnotify.Loop

	epoll *File // of the watched files
	timer *os.File
	open  context.Context
	close context.CancelFunc

	// Only the goroutine in Run uses these fields.
	coalescer coalescer
	trunk     int32
	events    [Turn]unix.EpollEvent

	mu      sync.Mutex
	readers []func() // by descriptor
}

// NewLoop makes a loop, which has yet to be run.
func NewLoop() (*Loop, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("making an epoll instance: %w", err)
	}
	_ = unix.SetNonblock(fd, true) // it fails only for a bad descriptor
	timer, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("making a timer: %w", err), unix.Close(fd))
	}
	l := &Loop{epoll: &File{fd: fd}, timer: os.NewFile(uintptr(timer), "timer"), trunk: -1}
	l.open, l.close = context.WithCancel(context.Background())
	return l, nil
}

// Watch makes the loop call read whenever f is readable, until f is closed. There may be spurious calls. read must not
// block.
func (l *Loop) Watch(f *File, read func()) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.fd < 0 {
		return os.ErrClosed
	}
	f.loop = l
	return l.set(f.fd, unix.EPOLL_CTL_ADD, read)
}

// WatchTrunk is Watch for the trunk: the one file that carries as much as all the others together. It must be called
// before Run.
func (l *Loop) WatchTrunk(f *File, read func()) error {
	l.trunk = int32(f.fd)
	return l.Watch(f, read)
}

func (l *Loop) set(fd, operation int, read func()) error {
	l.mu.Lock()
	l.readers = append(l.readers, make([]func(), max(0, fd+1-len(l.readers)))...)
	l.readers[fd] = read
	l.mu.Unlock()
	l.epoll.mu.RLock()
	defer l.epoll.mu.RUnlock()
	return unix.EpollCtl(l.epoll.fd, operation, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)})
}

// drain runs callbacks until no file is readable or the wake-up mode changes, and reports whether the mode changed.
func (l *Loop) drain() (changed bool) {
	defer l.Progress.Wait()
	var readers [Turn + 1]func()
	for ticking := l.coalescer.ticking; ; {
		l.Progress.Work()
		ready := l.ready()
		for _, read := range l.readersOf(readers[:0], ready) {
			read()
		}
		changed = l.coalescer.decide(time.Now()) != ticking
		if changed || len(ready) == 0 {
			return changed
		}
	}
}

func (l *Loop) ready() []unix.EpollEvent {
	l.epoll.mu.RLock()
	defer l.epoll.mu.RUnlock()
	count, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(l.epoll.fd), uintptr(unsafe.Pointer(&l.events)), Turn, 0, 0, 0)
	if errno != 0 { // it has been closed; with no timeout it is never interrupted
		return nil
	}
	return l.events[:count]
}

// readersOf appends the callbacks of the ready files. It takes the lock once for all of them.
func (l *Loop) readersOf(readers []func(), ready []unix.EpollEvent) []func() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, event := range ready {
		if read := l.readers[event.Fd]; read != nil {
			readers = append(readers, read)
		}
		if event.Fd != l.trunk {
			l.coalescer.reads++
		}
	}
	// The trunk may be far back in epoll's queue, so it is read after every full turn.
	if len(ready) == Turn && l.trunk >= 0 && l.readers[l.trunk] != nil {
		readers = append(readers, l.readers[l.trunk])
	}
	return readers
}

// Close ends Run, and may wait for a running callback. It leaves the watched files open.
func (l *Loop) Close() error {
	l.close()
	return errors.Join(l.epoll.Close(), l.timer.Close())
}
