package airtime

import (
	"cmp"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
)

// stream is a grant of time.
type stream struct {
	bssid, station chain.MAC
	spec           TSPEC
	precedence     Precedence
}

func (s stream) time() time.Duration {
	if s.spec.Info.direction() == bothWays {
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

// ledger is the streams of one radio, whichever of its networks they are in, oldest first.
type ledger []stream

func (l ledger) time() (sum time.Duration) {
	for _, s := range l {
		sum += s.time()
	}
	return sum
}

func (l ledger) without(unwanted func(stream) bool) ledger {
	return slices.DeleteFunc(slices.Clone(l), unwanted)
}

// admit enters a stream, or changes one that is there. If it refuses, all stays as it was.
func (l *ledger) admit(s stream, c Config) (admitted bool, displaced ledger) {
	others := l.without(s.is)
	// Anybody can claim any precedence, so no station gets much. But its other streams never stand in the way of its call.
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
	// A station that asks again for no more than it has keeps it, also on a radio that is overbooked.
	if lacking := others.time() + s.time() - max(room, l.time()); lacking > 0 {
		if c.WhenFull != Preempt {
			return false, nil
		}
		if displaced = others.victims(s.precedence, lacking); displaced == nil {
			return false, nil
		}
	}
	*l = append(others.without(func(o stream) bool { return slices.Contains(displaced, o) }), s)
	return true, displaced
}

// victims picks streams below a precedence that free enough time, lowest and then newest first, or else none.
func (l ledger) victims(below Precedence, lacking time.Duration) (chosen ledger) {
	lower := l.without(func(s stream) bool { return s.precedence.rank() >= below.rank() })
	slices.SortStableFunc(lower, func(a, b stream) int { return cmp.Compare(b.precedence.rank(), a.precedence.rank()) })
	spare := lower.time() - lacking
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
