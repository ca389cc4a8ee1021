package follow

import (
	"context"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

func TestWorkEndsBeforeItStartsWithANewValue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var events []string
		s := New[string]()
		s.Set("a")
		go s.Run(t.Context(), func(ctx context.Context, value string) {
			events = append(events, "start "+value)
			<-ctx.Done()
			events = append(events, "end "+value)
		})
		for _, value := range []string{"a", "a", "b"} {
			synctest.Wait()
			s.Set(value)
		}
		synctest.Wait()
		if !slices.Equal(events, []string{"start a", "end a", "start b"}) {
			t.Error(events)
		}
	})
}

func TestWorkThatPanicsIsRestartedWithAnAlarm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, crashed, restarted := New[int](), false, make(chan int)
		s.Set(7)
		tasks := task.NewSupervisor(slog.New(slog.DiscardHandler))
		tasks.Start(task.Task{Name: "follower", Run: task.Loop(func(ctx context.Context) {
			s.Run(ctx, func(_ context.Context, value int) {
				if !crashed {
					crashed = true
					panic("a bug")
				}
				restarted <- value
			})
		})})
		value := <-restarted
		if value != 7 || len(tasks.Alarms()) != 1 {
			t.Errorf("restarted with %d, and the alarms %v", value, tasks.Alarms())
		}
		if err := tasks.Stop(); err != nil {
			t.Error(err)
		}
	})
}
