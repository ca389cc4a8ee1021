package wpactrl

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// Process returns the daemon's process id, or 0 if it is in a PID namespace that we cannot see into.
func (s Socket) Process(ctx context.Context) (pid int, err error) {
	conn, err := s.dial()
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	var refused error
	err = raw.Control(func(fd uintptr) { refused = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_PASSCRED, 1) })
	if err := errors.Join(err, refused, conn.SetDeadline(time.Now().Add(replyTimeout))); err != nil {
		return 0, err
	}
	if _, err := conn.Write([]byte("PING")); err != nil {
		return 0, err
	}
	control := make([]byte, unix.CmsgSpace(unix.SizeofUcred))
	_, size, _, _, err := conn.ReadMsgUnix(make([]byte, len("PONG\n")), control)
	if err != nil {
		return 0, err
	}
	messages, err := unix.ParseSocketControlMessage(control[:size])
	if len(messages) == 0 {
		return 0, err
	}
	sender, err := unix.ParseUnixCredentials(&messages[0])
	if err != nil {
		return 0, err
	}
	return int(sender.Pid), nil
}
