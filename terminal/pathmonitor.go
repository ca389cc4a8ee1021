package terminal

import (
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

const (
	// A path check begins when speech has stopped for speechGap, or a ping has been unanswered for answerGap.
	speechGap, answerGap = 35 * time.Millisecond, 60 * time.Millisecond
	// A check must last this long before the call moves: the first if speech has stopped, the second otherwise.
	speechHoldTime, answerHoldTime = 30 * time.Millisecond, 150 * time.Millisecond
	// minLead is how much sooner another path must answer, since the answers to one round of pings come in any order.
	minLead = 10 * time.Millisecond
	// A false alarm is a check in which the call nearly moved. It shows a lossy link, so each one doubles the hold time,
	// up to maxFalseAlarms times. The count starts again after falseAlarmLifetime without one.
	falseAlarmLifetime, maxFalseAlarms = 30 * time.Second, 4
	// maxProbed is how many other paths a check pings.
	maxProbed = 3
	// standbySolicit is how often a call solicits, so that it knows the other paths before it needs them.
	standbySolicit = time.Second
)

// pathMonitor detects that a call's path has failed. When the call falls quiet, it pings the PONA over its own path and
// over others. It moves only if another path answers and its own does not, so a hold, a pause or a busy PONA moves nothing.
type pathMonitor struct {
	lastSpeech     time.Time // zero if no more speech is expected
	falseAlarms    int
	lastFalseAlarm time.Time
	check          pathCheck // zero while the path works
}

// pathCheck is one comparison of the call's path with the others, in rounds of pings.
type pathCheck struct {
	since, nextRound time.Time
	speechStopped    bool      // which is why the check began
	other            path      // the first other path to answer
	answered         time.Time // when it did
}

// roundInterval returns the time between rounds. It grows with the check's age, since a PONA that is down may have many calls.
func roundInterval(age time.Duration) time.Duration {
	switch {
	case age < speechHoldTime:
		return 10 * time.Millisecond
	case age < pathTimeout:
		return 40 * time.Millisecond
	}
	return repeatPing
}

// takeRound reports whether a round of pings is due, and if so schedules the next.
func (k *pathCheck) takeRound(now time.Time) bool {
	due := !now.Before(k.nextRound)
	for !now.Before(k.nextRound) {
		k.nextRound = k.nextRound.Add(roundInterval(k.nextRound.Sub(k.since)))
	}
	return due
}

func (m *pathMonitor) checking() bool { return !m.check.since.IsZero() }

// startIfQuiet starts a check if speech has stopped, or the line's PONA has not answered.
func (m *pathMonitor) startIfQuiet(now time.Time, l *line) {
	m.check.speechStopped = !m.lastSpeech.IsZero() && now.Sub(m.lastSpeech) >= speechGap
	unanswered := !l.unansweredSince.IsZero() && now.Sub(l.unansweredSince) >= answerGap
	if m.check.speechStopped || unanswered {
		m.check.since, m.check.nextRound = now, now
	}
}

// shouldMove reports whether another path has answered, and the call's own has stayed silent for long enough.
func (m *pathMonitor) shouldMove(now time.Time) bool {
	k := &m.check
	return !k.answered.IsZero() && now.Sub(k.answered) >= minLead && now.Sub(k.since) >= m.holdTime(now)
}

func (m *pathMonitor) holdTime(now time.Time) time.Duration {
	if now.Sub(m.lastFalseAlarm) > falseAlarmLifetime {
		m.falseAlarms = 0
	}
	if m.check.speechStopped {
		return speechHoldTime << m.falseAlarms
	}
	return min(answerHoldTime<<m.falseAlarms, pathTimeout)
}

// receiveOnOwnPath takes a frame that came by the call's own path, which may end a check.
func (m *pathMonitor) receiveOnOwnPath(now time.Time, received connection.Received) {
	if received.Echo || m.check.speechStopped {
		if !m.check.answered.IsZero() && now.Sub(m.check.answered) >= minLead/2 {
			m.falseAlarms = min(m.falseAlarms+1, maxFalseAlarms)
			m.lastFalseAlarm = now
		}
		if m.check.speechStopped {
			m.lastSpeech = time.Time{}
		}
		m.check = pathCheck{}
	}
	if received.Media != nil && received.Stream == codec.AudioStream {
		m.lastSpeech = now
	}
}

// notePath notes which path a frame of the call came by. It reports a move once the new path has carried an answer.
func (c *call) notePath(now time.Time, ifindex int, from chain.MAC, received connection.Received) {
	own, m := c.line.path, &c.monitor
	if !own.through(ifindex, from) {
		other, probed := c.finder.through(ifindex, from)
		if probed && received.Echo && m.checking() && m.check.answered.IsZero() {
			m.check.other, m.check.answered = other, now
		}
		return
	}
	m.receiveOnOwnPath(now, received)
	if !received.Echo {
		return
	}
	old := c.provenPath
	if old.ifindex != 0 && (old.ifindex != own.ifindex || old.Node != own.Node || old.Port != own.Port) {
		c.out.emit(now, Event{Kind: Status, Status: moved, Interface: own.name, Node: own.Node})
	}
	c.provenPath = own
}

// monitorPath runs the path checks of a call that has reached a PONA, and moves the call to a path that proves better.
func (c *call) monitorPath(now time.Time) {
	l, m := c.line, &c.monitor
	c.finder.solicit(now, standbySolicit, c.out)
	if !m.checking() {
		m.startIfQuiet(now, l)
	}
	if !m.checking() {
		return
	}
	if m.shouldMove(now) {
		l.attach(now, m.check.other)
		m.check = pathCheck{}
		l.ping(now)
		return
	}
	roundDue := m.check.takeRound(now)
	if roundDue {
		l.ping(now)
	}
	if now.Sub(m.check.since) < roundInterval(0) {
		return // most checks end with the first pong
	}
	if roundDue && !c.finder.heardSince(l.path, m.check.since) {
		c.finder.solicit(now, 0, c.out)
	}
	c.pingOtherPaths(now, roundDue)
}

// pingOtherPaths pings the PONA over the other paths in each round, and over a newly offered path at once.
func (c *call) pingOtherPaths(now time.Time, roundDue bool) {
	for _, o := range c.finder.others(now, c.line) {
		if !roundDue && o.probed {
			continue
		}
		if f, ok := c.line.conn.Probe(); ok {
			o.probed = true
			c.line.send(o.path, f, c.out)
		}
	}
}
