package notify

import (
	"maps"
	"slices"
	"strings"
	"time"
)

const (
	// An alarm is reported once it has lasted for raiseAfter. Its end is reported once it has been absent for clearAfter.
	raiseAfter, clearAfter = 2 * time.Second, 30 * time.Second
	digestInterval         = 15 * time.Second
	maxAlarmsPerNotice     = 8
)

// Digest turns the changing list of active alarms into a few notices, so that a flapping alarm floods nobody. It is given the time.
type Digest struct {
	// The key is the alarm's text up to the colon, because the cause after the colon may keep changing.
	alarms map[string]*activeAlarm
	last   time.Time
}

type activeAlarm struct {
	text        string
	since, seen time.Time
	reported    bool
}

// Step takes the active alarms, and returns the changes to report now, or nil if there are none.
func (d *Digest) Step(now time.Time, alarms []string) *Alarms {
	if d.alarms == nil {
		d.alarms = map[string]*activeAlarm{}
	}
	for _, text := range alarms {
		subject, _, _ := strings.Cut(text, ": ")
		if d.alarms[subject] == nil {
			d.alarms[subject] = &activeAlarm{since: now}
		}
		d.alarms[subject].text, d.alarms[subject].seen = text, now
	}
	changes, mayReport := Alarms{Standing: len(alarms)}, now.Sub(d.last) >= digestInterval
	for _, subject := range slices.Sorted(maps.Keys(d.alarms)) {
		switch a := d.alarms[subject]; {
		case !a.reported && a.seen.Before(now):
			delete(d.alarms, subject)
		case mayReport && !a.reported && now.Sub(a.since) >= raiseAfter && len(changes.Raised) < maxAlarmsPerNotice:
			a.reported = true
			changes.Raised = append(changes.Raised, a.text)
		case mayReport && a.reported && now.Sub(a.seen) >= clearAfter && len(changes.Cleared) < maxAlarmsPerNotice:
			changes.Cleared = append(changes.Cleared, a.text)
			delete(d.alarms, subject)
		}
	}
	if changes.Raised == nil && changes.Cleared == nil {
		return nil
	}
	d.last = now
	return &changes
}
