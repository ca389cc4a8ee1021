package poll

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// File is a non-blocking file descriptor that bypasses the Go runtime's poller and scheduler. It is safe for concurrent
// use.
type File struct {
	// mu keeps the descriptor from being closed, and its number reused, during a system call.
	mu   sync.RWMutex
	fd   int // -1 once closed
	loop *Loop
}

// Take duplicates a non-blocking file as a [File], and closes the original, which removes it from the runtime's poller.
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

// Read reads one packet. It fails with [unix.EAGAIN] if none is waiting.
func (f *File) Read(b []byte) (int, error) { return f.transfer(unix.SYS_READ, b) }

// Write writes one packet. It fails with [unix.EAGAIN] if the kernel's buffer is full.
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

// Close closes the file and removes it from its loop. It does not wait for a running read callback.
func (f *File) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	fd := f.fd
	if fd < 0 {
		return os.ErrClosed
	}
	f.fd = -1
	if f.loop != nil {
		_ = f.loop.set(fd, unix.EPOLL_CTL_DEL, nil) // it fails if the loop was closed first
	}
	return unix.Close(fd)
}

// Buffer is large enough for any packet or frame. Buffers are pooled, so that they stay in the processor's cache.
type Buffer [2048]byte

var buffers = sync.Pool{New: func() any { return new(Buffer) }}

// Borrow takes a buffer from the pool. Its contents are undefined.
func Borrow() *Buffer { return buffers.Get().(*Buffer) }

// Return puts the buffer back in the pool. The caller must not use it afterwards.
func (b *Buffer) Return() { buffers.Put(b) }
