// Package sdnotify tells systemd that a daemon is ready, and pings its watchdog while the daemon's loops make progress.
// See sd_notify(3).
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
	// pingsPerPeriod is the number of pings in each watchdog period. With several, one slow piece of work does not get
	// the daemon killed.
	pingsPerPeriod = 5
	sendTimeout    = time.Second
)

// Task returns a task that reports readiness, and then pings the watchdog for as long as no loop is stuck. The loops
// are those of the daemon's critical tasks. Without a service manager, the task does nothing.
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

func report(ctx context.Context, log *slog.Logger, loops []Watch, period time.Duration, sendState func(state string)) {
	sendState("READY=1")
	ping := time.Tick(period / pingsPerPeriod) // It never fires if the period is zero.
	for {
		select {
		case <-ctx.Done():
			sendState("STOPPING=1")
			return
		case <-ping:
		}
		var stuck []string
		for i := range loops {
			if loops[i].stuck() {
				stuck = append(stuck, loops[i].name)
			}
		}
		if len(stuck) == 0 {
			sendState("WATCHDOG=1")
		} else {
			log.Error("not sending keep-alives to systemd's watchdog", "stuck", stuck)
		}
	}
}

// watchdogPeriod returns the watchdog's timeout. It returns zero if there is no watchdog, or it watches another
// process.
func watchdogPeriod() time.Duration {
	microseconds, err := strconv.ParseUint(os.Getenv("WATCHDOG_USEC"), 10, 53) // as many bits as a Duration holds
	if pid := os.Getenv("WATCHDOG_PID"); err != nil || pid != "" && pid != strconv.Itoa(os.Getpid()) {
		return 0
	}
	return time.Duration(microseconds) * time.Microsecond
}

// send sends one notification. It dials each time, because the service manager may have recreated its socket.
func send(socket, state string) error {
	conn, err := net.DialUnix("unixgram", nil, &net.UnixAddr{Name: socket})
	if err != nil {
		return err
	}
	defer conn.Close()
	err = conn.SetDeadline(time.Now().Add(sendTimeout))
	if err == nil {
		_, err = conn.Write([]byte(state))
	}
	return err
}
