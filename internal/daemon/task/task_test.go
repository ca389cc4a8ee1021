package task

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func simulate(t *testing.T, scenario func(*Supervisor)) {
	synctest.Test(t, func(*testing.T) {
		s := NewSupervisor(slog.New(slog.DiscardHandler))
		defer func() { _ = s.Stop() }() // A scenario that cares has looked at the error.
		scenario(s)
	})
}

func untilStopped(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

func TestAnOptionalTaskThatPanicsIsRestartedWithBackOff(t *testing.T) {
	simulate(t, func(s *Supervisor) {
		began := time.Now()
		starts := make(chan time.Duration, 16)
		s.Start(Task{Name: "feed", Run: func(ctx context.Context) error {
			starts <- time.Since(began)
			if len(starts) < 4 {
				panic("bad entry")
			}
			return untilStopped(ctx)
		}})
		time.Sleep(time.Minute)
		got := []time.Duration{<-starts, <-starts, <-starts, <-starts}
		if want := []time.Duration{0, firstPause, 3 * firstPause, 7 * firstPause}; !slices.Equal(got, want) || len(starts) > 0 {
			t.Errorf("it was started at %v, not %v", got, want)
		}
		if alarms := s.Alarms(); len(alarms) != 1 || alarms[0].Task != "feed" || !strings.Contains(alarms[0].Text, "bad entry") {
			t.Errorf("the alarms are %q", alarms)
		}
		time.Sleep(panicAlarmFor)
		if alarms := s.Alarms(); alarms != nil {
			t.Errorf("the alarms are still %q", alarms)
		}
	})
}

func TestAPanicInATasksGoroutineRestartsOnlyThatTask(t *testing.T) {
	simulate(t, func(s *Supervisor) {
		var faulty, sound atomic.Int32
		s.Start(Task{Name: "links", Run: Loop(func(ctx context.Context) {
			RunAll(ctx, Task{Name: "faulty", Run: func(ctx context.Context) error {
				var group Group
				if faulty.Add(1) == 1 {
					group.Go(ctx, func() { panic("in a goroutine") })
				}
				defer group.Wait()
				return untilStopped(ctx)
			}}, Task{Name: "sound", Run: func(ctx context.Context) error {
				sound.Add(1)
				return untilStopped(ctx)
			}})
		})})
		time.Sleep(time.Minute)
		if alarms := s.Alarms(); faulty.Load() != 2 || sound.Load() != 1 || len(alarms) != 1 || alarms[0].Task != "faulty" {
			t.Errorf("they ran %d and %d times, with the alarms %q", faulty.Load(), sound.Load(), alarms)
		}
		if names := s.Names(); !slices.Equal(names, []string{"faulty", "links", "sound"}) {
			t.Errorf("the tasks are %q", names)
		}
	})
}

func TestATaskThatCannotStartHasAnAlarmUntilItCan(t *testing.T) {
	simulate(t, func(s *Supervisor) {
		var free atomic.Bool
		s.Start(Task{Name: "console", CallsReady: true, Run: func(ctx context.Context) error {
			if !free.Load() {
				return errors.New("the port is taken")
			}
			Ready(ctx)
			return untilStopped(ctx)
		}})
		for range 3 {
			if alarms := s.Alarms(); !slices.Equal(alarms, []Alarm{{"console", "the port is taken"}}) {
				t.Fatalf("the alarms are %q", alarms)
			}
			time.Sleep(time.Hour)
		}
		free.Store(true)
		time.Sleep(longestPause)
		synctest.Wait()
		if alarms := s.Alarms(); alarms != nil {
			t.Errorf("the alarms are still %q", alarms)
		}
	})
}

func TestACriticalTaskEndsTheDaemonWithItsError(t *testing.T) {
	broken := errors.New("broken")
	for want, run := range map[string]func(context.Context) error{
		"frames: broken":      func(context.Context) error { return broken },
		"frames: panic: oops": func(context.Context) error { panic("oops") },
	} {
		simulate(t, func(s *Supervisor) {
			err := s.Run(context.Background(), Task{Name: "other", Run: untilStopped}, Task{Name: "frames", Critical: true, Run: run})
			if err == nil || err.Error() != want || s.Names() != nil {
				t.Errorf("it ended with %v, not %q, and left %q", err, want, s.Names())
			}
		})
	}
}

func TestATaskThatHangsDelaysNeitherStartNorStopForLong(t *testing.T) {
	simulate(t, func(s *Supervisor) {
		began, release := time.Now(), make(chan struct{})
		defer close(release)
		s.Start(Task{Name: "stuck", CallsReady: true, Run: Loop(func(context.Context) { <-release })})
		err := s.Stop()
		if took := time.Since(began); err != nil || took != readyTimeout+stopTimeout {
			t.Errorf("starting and stopping took %v, and gave %v", took, err)
		}
	})
}
