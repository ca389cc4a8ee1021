package lldp

import (
	"maps"
	"time"

	"github.com/emsvc/emsvc/location"
)

const (
	// probation is how long a new switch must have been the only sender before it is kept when a second sender appears.
	probation  = 2 * interval
	maxSenders = 8
)

// Learned is the switch port and the location that were learned for one cable.
type Learned struct {
	ID
	Location location.Location `json:"location"`
	Problem  string            `json:"doubt,omitempty"`
}

// Learner decides which LLDP sender on a cable is the switch. A cable has only one switch. If several senders appear,
// some device is flooding LLDP, and any of them may be a terminal.
type Learner struct {
	// Learned is kept after its TTL: a switch that stops sending does not mean that we have moved.
	Learned Learned

	former ID        // the sender that was accepted before the link last went down
	since  time.Time // when a new sender was accepted
	alive  map[ID]time.Time
}

// Reset is called when the link has gone down, because the cable may have been moved.
func (l *Learner) Reset(now time.Time) {
	l.alive = nil
	if now.Sub(l.since) >= probation {
		l.former = l.Learned.ID
	}
}

// Hear processes a received frame.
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
	if len(l.alive) < maxSenders {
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
		l.Learned = Learned{n.ID, n.Location, n.Problem}
	}
}

// Confirmed reports whether the accepted switch has sent a frame whose TTL has not expired.
func (l *Learner) Confirmed(now time.Time) bool { return now.Before(l.alive[l.Learned.ID]) }

// Contested reports whether more than one sender claims to be the switch.
func (l *Learner) Contested(now time.Time) bool {
	count := 0
	for _, until := range l.alive {
		if now.Before(until) {
			count++
		}
	}
	return count > 1
}
