package notify

import (
	"maps"
	"slices"
	"strings"
	"time"
)

const (
	// An alarm is told once it has stood for raiseAfter, and its end once it has been gone for clearAfter.
	raiseAfter, clearAfter = 2 * time.Second, 30 * time.Second
	digestInterval         = 15 * time.Second
	maxAlarmsTold          = 8
)

// Digest turns the alarms that stand from moment to moment into a few notices. It has no clock.
type Digest struct {
	alarms map[string]*standing // by what comes before the colon, since the cause after it may keep changing
	last   time.Time
}

type standing struct {
	text        string
	since, seen time.Time
	told        bool
}

// Step returns what is to be told now, or nil.
func (d *Digest) Step(now time.Time, alarms []string) *Alarms {
	if d.alarms == nil {
		d.alarms = map[string]*standing{}
	}
	for _, text := range alarms {
		subject, _, _ := strings.Cut(text, ": ")
		if d.alarms[subject] == nil {
			d.alarms[subject] = &standing{since: now}
		}
		d.alarms[subject].text, d.alarms[subject].seen = text, now
	}
	news, may := Alarms{Standing: len(alarms)}, now.Sub(d.last) >= digestInterval
	for _, subject := range slices.Sorted(maps.Keys(d.alarms)) {
		switch a := d.alarms[subject]; {
		case !a.told && a.seen.Before(now):
			delete(d.alarms, subject)
		case may && !a.told && now.Sub(a.since) >= raiseAfter && len(news.Raised) < maxAlarmsTold:
			a.told, news.Raised = true, append(news.Raised, a.text)
		case may && a.told && now.Sub(a.seen) >= clearAfter && len(news.Cleared) < maxAlarmsTold:
			news.Cleared = append(news.Cleared, a.text)
			delete(d.alarms, subject)
		}
	}
	if news.Raised == nil && news.Cleared == nil {
		return nil
	}
	d.last = now
	return &news
}
