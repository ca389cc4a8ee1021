package airtime

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

func TestACableToAnAccessPointRaisesNoAlarm(t *testing.T) {
	var a Arbiter
	defer a.release()
	a.refresh(t.Context(), Defaults(), []string{"no radio"})
	a.publish()
	if len(a.Report().Alarms) > 0 || len(a.Report().Radios) > 0 {
		t.Errorf("reported %+v", a.Report())
	}
}

func TestRunWorksAgainAfterAPanic(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var a Arbiter
		calls := 0
		currentConfig := func() (Config, []string) {
			calls++
			if calls == 2 {
				panic("injected")
			}
			return Defaults(), nil
		}
		ctx, cancel := context.WithTimeout(t.Context(), 3*refreshInterval-time.Second)
		defer cancel()
		if task.Recover(func() { a.Run(ctx, currentConfig) }) == nil {
			t.Fatal("the first run did not panic")
		}
		a.Run(ctx, currentConfig)
		if calls != 4 {
			t.Errorf("the configuration was read %d times, want twice in each run", calls)
		}
	})
}
