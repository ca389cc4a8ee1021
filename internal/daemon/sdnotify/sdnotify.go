// Package sdnotify tells a service manager that a daemon is ready, and that its loops still turn. See sd_notify(3).
package sdnotify

import (
	"context"
	"log/slog"
	"net"
	"os"
	"strconv"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

const (
	// feedings in each of the watchdog's periods, so that one slow piece of work kills nothing.
	feedings = 5
	patience = time.Second
)

// Task says that the daemon is ready, and then feeds the watchdog for as long as no loop is stuck.
// The loops are those of the daemon's critical tasks. Without a service manager it does nothing.
func Task(log *slog.Logger, loops []Watch) task.Task {
	return task.Task{Name: "service manager", Run: task.Loop(func(ctx context.Context) { notify(ctx, log, loops) })}
}

func notify(ctx context.Context, log *slog.Logger, loops []Watch) {
	socket := os.Getenv("NOTIFY_SOCKET")
	if socket == "" {
		return
	}
	report(ctx, log, loops, watchdogPeriod(), func(state string) {
		if err := send(socket, state); err != nil {
			log.Warn("the service manager cannot be told "+state, "error", err)
		}
	})
}

func report(ctx context.Context, log *slog.Logger, loops []Watch, period time.Duration, tell func(state string)) {
	tell("READY=1")
	for feeding := time.Tick(period / feedings); ; { // which never comes if the period is zero
		select {
		case <-ctx.Done():
			tell("STOPPING=1")
			return
		case <-feeding:
		}
		var stuck []string
		for i := range loops {
			if loops[i].stuck() {
				stuck = append(stuck, loops[i].name)
			}
		}
		if len(stuck) == 0 {
			tell("WATCHDOG=1")
		} else {
			log.Error("not feeding the watchdog", "stuck", stuck)
		}
	}
}

// watchdogPeriod is zero if there is no watchdog, or it is another process's.
func watchdogPeriod() time.Duration {
	microseconds, err := strconv.ParseUint(os.Getenv("WATCHDOG_USEC"), 10, 53) // as many bits as a Duration holds
	if pid := os.Getenv("WATCHDOG_PID"); err != nil || pid != "" && pid != strconv.Itoa(os.Getpid()) {
		return 0
	}
	return time.Duration(microseconds) * time.Microsecond
}

// send dials each time, because the manager may have made its socket anew.
func send(socket, state string) error {
	conn, err := net.DialUnix("unixgram", nil, &net.UnixAddr{Name: socket})
	if err != nil {
		return err
	}
	defer conn.Close()
	if err = conn.SetDeadline(time.Now().Add(patience)); err == nil {
		_, err = conn.Write([]byte(state))
	}
	return err
}
