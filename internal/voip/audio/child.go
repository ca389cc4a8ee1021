package audio

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// pipeBytes is the least that Linux allows, 256 ms of audio. By default a
	// pipe would hold four seconds of delay.
	pipeBytes = 4096
	// stderrBytes bounds how much of a program's error output is quoted.
	stderrBytes = 400
	// stderrTimeout bounds the wait for a descendant that left the process group and still holds stderr open.
	stderrTimeout = time.Second
)

// A direction says which end of the pipe a program gets.
type direction int

const (
	fromChild direction = iota
	toChild
)

// A pump moves audio through a child's pipe. It returns when the pipe fails or
// the device is closed, and must not wait for audio to send once ended is closed.
type pump func(pipe *os.File, ended <-chan struct{})

// runChild runs a program until it ends or stop is closed, and says how it ended.
func runChild(command []string, direction direction, move pump, stop <-chan struct{}) error {
	// The parent-death signal follows the thread that forked, not the process.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	var stderr tail
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Stderr = &stderr
	cmd.WaitDelay = stderrTimeout
	// In a group of its own, the child does not get the terminal's Ctrl-C.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	pipe, err := startOnPipe(cmd, direction)
	if err != nil {
		return err
	}

	ended, pumped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(ended)
		awaitExit(cmd.Process.Pid)
	}()
	go func() {
		defer close(pumped)
		move(pipe, ended)
	}()

	awaitEither(ended, stop)
	_ = unix.Kill(-cmd.Process.Pid, unix.SIGKILL)
	<-ended
	_ = cmd.Wait() // ProcessState says more

	// What a recorder wrote before it ended is still worth reading.
	awaitEither(pumped, stop)
	_ = pipe.Close()
	<-pumped

	if output := strings.TrimSpace(string(stderr)); output != "" {
		return fmt.Errorf("%v, saying %q", cmd.ProcessState, output)
	}
	return errors.New(cmd.ProcessState.String())
}

// startOnPipe starts cmd and returns this process's end of its audio pipe.
func startOnPipe(cmd *exec.Cmd, direction direction) (*os.File, error) {
	readEnd, writeEnd, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	ours, theirs := readEnd, writeEnd
	if direction == toChild {
		ours, theirs = writeEnd, readEnd
		cmd.Stdin = theirs
	} else {
		cmd.Stdout = theirs
	}
	defer func() { _ = theirs.Close() }()

	// A pipe that stays large still works.
	_, _ = unix.FcntlInt(theirs.Fd(), unix.F_SETPIPE_SZ, pipeBytes)
	if err := cmd.Start(); err != nil {
		_ = ours.Close()
		return nil, err
	}
	return ours, nil
}

// awaitExit does not reap the child, so that its number cannot pass to another
// process before its group has been killed.
func awaitExit(pid int) {
	var info unix.Siginfo
	for {
		if err := unix.Waitid(unix.P_PID, pid, &info, unix.WEXITED|unix.WNOWAIT, nil); !errors.Is(err, unix.EINTR) {
			return
		}
	}
}

func awaitEither(a, b <-chan struct{}) {
	select {
	case <-a:
	case <-b:
	}
}

// A tail keeps the last stderrBytes written to it.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	all := append(*t, p...)
	*t = all[max(0, len(all)-stderrBytes):]
	return len(p), nil
}
