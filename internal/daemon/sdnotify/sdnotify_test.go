package sdnotify

import (
	"context"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestTheWatchdogIsFedOnlyWhileNoLoopIsStuck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			frames, timers Loop
			log            strings.Builder
		)
		sent := make(chan string, 100)
		go report(t.Context(), slog.New(slog.NewTextHandler(&log, nil)), []Watch{frames.Watch("frames"), timers.Watch("timers")},
			pingsPerPeriod*time.Second, func(state string) { sent <- state })
		if first := <-sent; first != "READY=1" {
			t.Fatalf("it began with %q", first)
		}
		for _, step := range []struct {
			what        string
			everySecond func()
			pings       int
		}{
			{"waiting for input", func() {}, 5},
			{"always at work, on something new", timers.Work, 5},
			{"working and waiting in turn", func() { timers.Wait(); timers.Work() }, 5},
			{"stuck, while the other loop turns", func() { frames.Work(); frames.Wait() }, 0},
			{"free again", timers.Wait, 5},
		} {
			for range pingsPerPeriod {
				step.everySecond()
				time.Sleep(time.Second)
				synctest.Wait()
			}
			if len(sent) != step.pings {
				t.Errorf("%s: fed %d times, not %d", step.what, len(sent), step.pings)
			}
			for len(sent) > 0 {
				<-sent
			}
		}
		if !strings.Contains(log.String(), "stuck=[timers]") {
			t.Errorf("the log does not name the loop: %s", &log)
		}
	})
}

func TestWithoutAWatchdogOnlyTheStartAndTheEndAreTold(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		var sent string
		report(ctx, slog.Default(), nil, 0, func(state string) { sent += state + " " })
		if sent != "READY=1 STOPPING=1 " {
			t.Error(sent)
		}
	})
}

func TestWatchdogPeriod(t *testing.T) {
	for _, c := range []struct {
		microseconds, pid string
		want              time.Duration
	}{
		{"10000000", "", 10 * time.Second},
		{"10000000", strconv.Itoa(os.Getpid()), 10 * time.Second},
		{"10000000", strconv.Itoa(os.Getppid()), 0},
		{"", "", 0},
		{"-1", "", 0},
		{"18446744073709551615", "", 0},
	} {
		t.Setenv("WATCHDOG_USEC", c.microseconds)
		t.Setenv("WATCHDOG_PID", c.pid)
		if got := watchdogPeriod(); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}
