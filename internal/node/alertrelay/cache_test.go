package alertrelay

import (
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/flood"
)

func TestOnlyAClockThatWasRightTellsHowLongARebootTook(t *testing.T) {
	right, wrong := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC), time.Unix(0, 0)
	for _, c := range []struct {
		name       string
		saved, now timestamp
		want       time.Duration
	}{
		{"the daemon restarts, and the clock is set", timestamp{"a", time.Hour, wrong}, timestamp{"a", time.Hour + time.Second, right}, time.Second},
		{"a reboot with a good clock", timestamp{"a", time.Hour, right}, timestamp{"b", 0, right.Add(time.Hour)}, time.Hour},
		{"a reboot that loses the time", timestamp{"a", time.Hour, right}, timestamp{"b", 0, wrong}, 0},
		{"a reboot that sets it", timestamp{"a", time.Hour, wrong}, timestamp{"b", 0, right}, 0},
	} {
		index := cacheIndex{Memory: flood.Memory{Manifests: []flood.SavedManifest{{Clock: right.UnixMilli()}}}, Saved: c.saved}
		if got := index.age(c.now); got != c.want {
			t.Errorf("%s: %v, not %v", c.name, got, c.want)
		}
	}
}
