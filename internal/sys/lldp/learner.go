package lldp

import (
	"maps"
	"time"

	"github.com/emsvc/emsvc/location"
)

const (
	// probation is how long a new switch must have been alone to be believed against a rival.
	probation = 2 * interval
	maxRivals = 8
)

// Learned is what a switch has said of one cable.
type Learned struct {
	ID
	Location location.Location `json:"location"`
	Doubt    string            `json:"doubt,omitempty"`
}

// Learner decides whom to believe on one cable. A cable has one switch, so where
// several speak, something floods LLDP and any of them may be a terminal.
type Learner struct {
	// Learned outlasts its sender: a switch that falls silent has not moved us.
	Learned Learned

	former ID        // who was believed before the link last went down
	since  time.Time // when a new sender came to be believed
	alive  map[ID]time.Time
}

// Reset says that the cable may now lead elsewhere.
func (l *Learner) Reset(now time.Time) {
	if l.alive = nil; now.Sub(l.since) >= probation {
		l.former = l.Learned.ID
	}
}

// Hear takes a frame.
func (l *Learner) Hear(now time.Time, n Neighbour) {
	if n.Endpoint {
		return
	}
	maps.DeleteFunc(l.alive, func(id ID, until time.Time) bool { return id == n.ID || !now.Before(until) })
	if n.TTL == 0 {
		return
	}
	if l.alive == nil {
		l.alive = map[ID]time.Time{}
	}
	if len(l.alive) < maxRivals {
		l.alive[n.ID] = now.Add(n.TTL)
	}
	switch {
	case n.ID == l.former:
		l.since = time.Time{}
	case len(l.alive) == 1 && n.ID != l.Learned.ID:
		l.since = now
	case len(l.alive) > 1 && now.Sub(l.since) < probation:
		l.Learned = Learned{}
		return
	case n.ID != l.Learned.ID:
		return
	}
	// A frame without MED may only mean that the switch has yet to notice us.
	if n.MED || n.ID != l.Learned.ID {
		l.Learned = Learned{n.ID, n.Location, n.Doubt}
	}
}

// Confirmed reports whether the switch that is believed is still heard.
func (l *Learner) Confirmed(now time.Time) bool { return now.Before(l.alive[l.Learned.ID]) }

// Contested reports whether more than one switch is heard.
func (l *Learner) Contested(now time.Time) bool {
	count := 0
	for _, until := range l.alive {
		if now.Before(until) {
			count++
		}
	}
	return count > 1
}
