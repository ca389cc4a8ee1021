package airtime

import "testing"

func TestACableToAnAccessPointRaisesNoAlarm(t *testing.T) {
	var a Arbiter
	defer a.resign()
	a.review(Defaults(), []string{"no radio"})
	if a.publish(); len(a.Report().Alarms) > 0 || len(a.Report().Radios) > 0 {
		t.Errorf("reported %+v", a.Report())
	}
}
