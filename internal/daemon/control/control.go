// Package control is the Unix socket through which commands query a running daemon, or notify it of a change. The
// socket is in the state directory, which this package also locks.
//
// Each connection is served on its own goroutine, so handlers must be safe for concurrent use. Handlers are registered
// before the task starts, and their maps are read-only afterwards.
package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

const requestTimeout = 10 * time.Second

// ErrNotRunning means that no daemon uses the state directory.
var ErrNotRunning = errors.New("the daemon is not running")

// socketIn returns the socket's path by way of the directory's descriptor, because a socket's path may be only 107
// bytes long.
func socketIn(dir *os.File) string { return fmt.Sprintf("/proc/self/fd/%d/control.sock", dir.Fd()) }

// Server is the daemon's end of the socket.
type Server struct {
	dir       *os.File
	notices   map[string]func() error
	questions map[string]func(io.ReadWriter) error
}

// A request is a line with a name, and the answer is JSON.
const statusRequest = "status"

type outcome struct {
	Error string `json:"error,omitempty"`
}

// On registers f as the handler of a notice that [Tell] sends. It must be called before [Task].
func (s *Server) On(notice string, f func() error) { s.notices[notice] = f }

// Answer registers f as the handler of a [Request]. It must be called before [Task].
func Answer[T any](s *Server, question string, f func() T) {
	s.questions[question] = func(conn io.ReadWriter) error { return json.NewEncoder(conn).Encode(f()) }
}

// Lock creates the state directory if necessary, and locks it against other daemons.
func Lock(stateDir string) (*Server, error) {
	err := os.MkdirAll(stateDir, 0o700)
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("not allowed to make the state directory: run as root, or set state_dir (%w)", err)
	} else if err != nil {
		return nil, err
	}
	dir, err := os.Open(stateDir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return nil, errors.Join(fmt.Errorf("another daemon is running with the state directory %s: stop it, or set another state_dir", stateDir), dir.Close())
	}
	return &Server{dir: dir, notices: map[string]func() error{}, questions: map[string]func(io.ReadWriter) error{}}, nil
}

// Task returns the task that answers on the socket. Each caller that asks for the status gets the current one.
func Task[T any](s *Server, status func() T) task.Task {
	Answer(s, statusRequest, status)
	return task.Task{Name: "control socket", CallsReady: true, Run: s.serve}
}

func (s *Server) serve(ctx context.Context) error {
	_ = os.Remove(socketIn(s.dir)) // A crash may have left it.
	listener, err := net.Listen("unix", socketIn(s.dir))
	if err != nil {
		return fmt.Errorf("commands such as `status` cannot reach the daemon: control socket in %s: %w", s.dir.Name(), err)
	}
	defer listener.Close()
	stop := context.AfterFunc(ctx, func() { _ = listener.Close() }) // That ends Accept.
	defer stop()
	task.Ready(ctx)
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil
		} else if err != nil {
			time.Sleep(requestTimeout / 100) // The process is out of descriptors for now.
			continue
		}
		task.Go(ctx, func() { s.answer(conn) })
	}
}

// answer serves one request. It ignores I/O errors, which all mean that the client has gone.
func (s *Server) answer(conn net.Conn) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(requestTimeout))
	var request string
	_, _ = fmt.Fscanln(io.LimitReader(conn, 64), &request)
	if question := s.questions[request]; question != nil {
		_ = question(conn)
		return
	}
	var result outcome
	if notice := s.notices[request]; notice == nil {
		result.Error = "the running daemon is too old for this: restart it"
	} else if err := notice(); err != nil {
		result.Error = err.Error()
	}
	_ = json.NewEncoder(conn).Encode(result)
}

// Close unlocks the state directory. The server's task must have ended.
func (s *Server) Close() error { return s.dir.Close() }

// Ask returns the status of the daemon that uses a state directory.
func Ask[T any](stateDir string) (T, error) { return Request[T](stateDir, statusRequest) }

// Tell sends a notice to the daemon, and returns once the daemon has acted on it.
func Tell(stateDir, notice string) error {
	result, err := Request[outcome](stateDir, notice)
	if err == nil && result.Error != "" {
		return errors.New(result.Error)
	}
	return err
}

// Request returns the answer to a question.
func Request[T any](stateDir, name string) (status T, err error) {
	conn, err := dial(stateDir)
	switch {
	case errors.Is(err, os.ErrNotExist), errors.Is(err, unix.ECONNREFUSED):
		return status, fmt.Errorf("%w with the state directory %s", ErrNotRunning, stateDir)
	case errors.Is(err, os.ErrPermission):
		return status, fmt.Errorf("no permission to open %s: run as root", stateDir)
	case err != nil:
		return status, err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(requestTimeout)); err != nil {
		return status, err
	}
	if _, err := fmt.Fprintln(conn, name); err != nil {
		return status, err
	}
	err = json.NewDecoder(conn).Decode(&status)
	return status, err
}

func dial(stateDir string) (net.Conn, error) {
	dir, err := os.Open(stateDir)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return net.Dial("unix", socketIn(dir))
}

// Await polls the daemon's status until ready accepts it or wait has passed, and returns the last result.
func Await[T any](ctx context.Context, stateDir string, wait time.Duration, ready func(T) bool) (T, error) {
	for deadline := time.Now().Add(wait); ; time.Sleep(10 * time.Millisecond) {
		status, err := Ask[T](stateDir)
		if err == nil && ready(status) || !time.Now().Before(deadline) || ctx.Err() != nil {
			return status, err
		}
	}
}
