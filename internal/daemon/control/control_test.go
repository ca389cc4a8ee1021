package control

import (
	"context"
	"errors"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

type status struct{ Asked int }

func serve(t *testing.T, dir string) (stop func() error) {
	s, err := Lock(dir)
	testenv.Check(t, err)
	var current status
	tasks := task.NewSupervisor(nil)
	tasks.Start(Task(s, func() status { current.Asked++; return current }))
	stop = sync.OnceValue(func() error { return errors.Join(tasks.Stop(), s.Close()) })
	t.Cleanup(func() { testenv.Check(t, stop()) })
	return stop
}

func notRunning(t *testing.T, dir string) {
	t.Helper()
	if _, err := Ask[status](dir); !errors.Is(err, ErrNotRunning) || !strings.Contains(err.Error(), dir) {
		t.Errorf("got %v", err)
	}
}

func TestOneDaemonAtATime(t *testing.T) {
	dir := filepath.Join(t.TempDir(), strings.Repeat("long", 40)) // more than a socket's path may be
	notRunning(t, dir)
	stop := serve(t, dir)
	if _, err := Lock(dir); err == nil || !strings.Contains(err.Error(), "another daemon is running") {
		t.Errorf("second lock: %v", err)
	}
	if got, err := Ask[status](dir); err != nil || got.Asked != 1 {
		t.Errorf("got %v, %v", got, err)
	}
	testenv.Check(t, stop())
	notRunning(t, dir)
}

func TestSocketLeftByACrash(t *testing.T) {
	dir := t.TempDir()
	crashed, err := net.ListenUnix("unix", &net.UnixAddr{Name: filepath.Join(dir, "control.sock")})
	testenv.Check(t, err)
	crashed.SetUnlinkOnClose(false)
	testenv.Check(t, crashed.Close())
	notRunning(t, dir)
	serve(t, dir)
	_, err = Ask[status](dir)
	testenv.Check(t, err)
}

func TestAwait(t *testing.T) {
	dir := t.TempDir()
	serve(t, dir)
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for _, c := range []struct {
		ctx           context.Context
		wait          time.Duration
		readyAt, want int
	}{{t.Context(), time.Hour, 2, 2}, {t.Context(), 0, 9, 3}, {cancelled, time.Hour, 9, 4}} {
		if got, err := Await(c.ctx, dir, c.wait, func(s status) bool { return s.Asked >= c.readyAt }); err != nil || got.Asked != c.want {
			t.Errorf("got answer %d, %v, want %d", got.Asked, err, c.want)
		}
	}
}
