package poll

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// File is a descriptor that never waits, and so is kept from the runtime's poller and scheduler. It is safe for concurrent use.
type File struct {
	// mu keeps the number from going to another file while it is in use.
	mu   sync.RWMutex
	fd   int // -1 once closed
	loop *Loop
}

// Take takes a file that is in non-blocking mode away from the runtime, and closes the original.
func Take(file *os.File) (*File, error) {
	defer file.Close()
	raw, err := file.SyscallConn()
	if err != nil {
		return nil, err
	}
	f := new(File)
	closed := raw.Control(func(fd uintptr) { f.fd, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err := errors.Join(closed, err); err != nil {
		return nil, fmt.Errorf("duplicating %s: %w", file.Name(), err)
	}
	return f, nil
}

// Read fails with [unix.EAGAIN] if there is nothing.
func (f *File) Read(b []byte) (int, error) { return f.transfer(unix.SYS_READ, b) }

// Write fails with [unix.EAGAIN] if there is no room.
func (f *File) Write(b []byte) (int, error) { return f.transfer(unix.SYS_WRITE, b) }

func (f *File) transfer(call uintptr, b []byte) (int, error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	n, _, errno := unix.RawSyscall(call, uintptr(f.fd), uintptr(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b)))
	return f.result(n, errno)
}

func (f *File) result(n uintptr, errno unix.Errno) (int, error) {
	switch {
	case f.fd < 0:
		return 0, os.ErrClosed
	case errno != 0:
		return 0, errno
	}
	return int(n), nil
}

// Close does not wait for the file's reader.
func (f *File) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	fd := f.fd
	if fd < 0 {
		return os.ErrClosed
	}
	if f.fd = -1; f.loop != nil {
		_ = f.loop.set(fd, unix.EPOLL_CTL_DEL, nil) // it fails if the loop was closed first
	}
	return unix.Close(fd)
}

// Buffer holds any packet or frame. One that is borrowed and soon returned stays in the processor's cache.
type Buffer [2048]byte

var buffers = sync.Pool{New: func() any { return new(Buffer) }}

// Borrow returns a buffer with any contents.
func Borrow() *Buffer { return buffers.Get().(*Buffer) }

// Return ends all use of the buffer.
func (b *Buffer) Return() { buffers.Put(b) }
