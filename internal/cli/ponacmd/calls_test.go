package ponacmd

import (
	"testing"
	"time"
)

func TestTimeFlag(t *testing.T) {
	for text, want := range map[string]time.Time{
		"24h": time.Now().Add(-24 * time.Hour), "7d": time.Now().AddDate(0, 0, -7), "2026-03-01": time.Date(2026, 3, 1, 0, 0, 0, 0, time.Local),
		"d": {}, "a week": {},
	} {
		var m timeFlag
		if err := m.UnmarshalText([]byte(text)); (err != nil) != want.IsZero() || m.Sub(want).Abs() > time.Minute {
			t.Errorf("%q is %v, %v", text, m, err)
		}
	}
}
