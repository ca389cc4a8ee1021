package airtime

import (
	"cmp"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
)

// stream is one reservation of airtime.
type stream struct {
	bssid, station chain.MAC
	spec           TSPEC
	precedence     Precedence
}

// time returns how much of each second the stream uses, counting both directions.
func (s stream) time() time.Duration {
	if s.spec.Info.direction() == bidirectional {
		return 2 * s.spec.cost()
	}
	return s.spec.cost()
}

func (s stream) sameStation(other stream) bool {
	return s.bssid == other.bssid && s.station == other.station
}

func (s stream) is(other stream) bool {
	return s.sameStation(other) && s.spec.Info.sameStream(other.spec.Info)
}

// deletion is the frame that tells the station of the stream's end.
func (s stream) deletion(why Code) Frame {
	return Frame{To: s.station, From: s.bssid, BSSID: s.bssid, Action: Delete, Code: why, Spec: TSPEC{Info: s.spec.Info}}
}

// reservationTable lists the streams of one radio, across all of its BSSs, oldest first.
type reservationTable []stream

func (t reservationTable) time() (sum time.Duration) {
	for _, s := range t {
		sum += s.time()
	}
	return sum
}

func (t reservationTable) without(unwanted func(stream) bool) reservationTable {
	return slices.DeleteFunc(slices.Clone(t), unwanted)
}

// admit adds a stream, or updates an existing one. If it refuses, the table is unchanged.
func (t *reservationTable) admit(s stream, c Config) (admitted bool, displaced reservationTable) {
	others := t.without(s.is)
	// Any station can claim any precedence, so each station's share is limited. A station's other streams do not count
	// against its emergency call.
	own := others.without(func(o stream) bool {
		return !o.sameStation(s) || s.precedence == EmergencyCall && o.precedence != EmergencyCall
	})
	if own.time()+s.time() > share(c.Station) {
		return false, nil
	}
	room := share(c.Streams)
	if c.WhenFull == Borrow && s.precedence != Routine {
		room += share(c.Borrow)
	}
	// A station that renews a stream without enlarging it keeps the stream, even on a radio that is overbooked.
	if shortfall := others.time() + s.time() - max(room, t.time()); shortfall > 0 {
		if c.WhenFull != Preempt {
			return false, nil
		}
		displaced = others.victims(s.precedence, shortfall)
		if displaced == nil {
			return false, nil
		}
	}
	*t = append(others.without(func(o stream) bool { return slices.Contains(displaced, o) }), s)
	return true, displaced
}

// victims selects streams of a lower precedence to preempt: the lowest precedence first, and then the newest. It
// returns nil if they cannot free enough time.
func (t reservationTable) victims(below Precedence, shortfall time.Duration) (chosen reservationTable) {
	lower := t.without(func(s stream) bool { return s.precedence.rank() >= below.rank() })
	slices.SortStableFunc(lower, func(a, b stream) int { return cmp.Compare(b.precedence.rank(), a.precedence.rank()) })
	spare := lower.time() - shortfall
	if spare < 0 {
		return nil
	}
	for _, s := range lower {
		if s.time() <= spare {
			spare -= s.time()
		} else {
			chosen = append(chosen, s)
		}
	}
	return chosen
}
