package cli

import (
	"errors"
	"log/slog"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// logWriteTimeout is how long one line waits for a reader that has fallen behind.
const logWriteTimeout = 50 * time.Millisecond

func newLog(to *os.File, level slog.Level, json bool) *slog.Logger {
	out, options := &nonBlockingWriter{file: to, fd: int32(to.Fd())}, &slog.HandlerOptions{Level: level}
	out.log = slog.New(slog.NewTextHandler(out, options))
	if json {
		out.log = slog.New(slog.NewJSONHandler(out, options))
	}
	return out.log
}

// nonBlockingWriter drops log lines while their reader is stalled, because a goroutine that logs may be carrying calls.
// It needs no lock, since its slog handler writes one line at a time.
type nonBlockingWriter struct {
	file    *os.File
	fd      int32
	log     *slog.Logger
	dropped int
}

func (w *nonBlockingWriter) Write(line []byte) (int, error) {
	if !w.hasRoom() {
		w.dropped++
		return len(line), nil
	}
	if w.dropped > 0 {
		// The handler is locked until Write returns, so the warning needs a goroutine of its own.
		go w.log.Warn("the log's reader stalled", "lines_dropped", w.dropped)
		w.dropped = 0
	}
	return w.file.Write(line)
}

// hasRoom reports whether a line can be written. It waits up to logWriteTimeout, but not at all once lines are being dropped.
func (w *nonBlockingWriter) hasRoom() bool {
	deadline := time.Now()
	if w.dropped == 0 {
		deadline = deadline.Add(logWriteTimeout)
	}
	for {
		ready, err := unix.Poll([]unix.PollFd{{Fd: w.fd, Events: unix.POLLOUT}}, int(max(time.Until(deadline), 0).Milliseconds()))
		if !errors.Is(err, unix.EINTR) {
			return ready != 0
		}
	}
}
