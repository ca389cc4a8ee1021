package terminal

import (
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

// A call that falls quiet asks the PONA both its own way and others. It moves only if another answers
// and its own does not, so a hold, a pause in speech or a busy PONA moves nothing.
const (
	// A doubt begins when speech has stopped for this long, or a question has waited for this long.
	speechGap, answerGap = 35 * time.Millisecond, 60 * time.Millisecond
	// It must last this long, respectively, before the call moves.
	speechPatience, answerPatience = 30 * time.Millisecond, 150 * time.Millisecond
	// lead is how far ahead another way must be. Answers to one round come in any order.
	lead = 10 * time.Millisecond
	// Each near miss within this time of the last doubles the patience, since the link is a lossy one.
	missLife, maxMisses = 30 * time.Second, 4
	maxProbed           = 3
	standbyAsk          = time.Second
)

// doubt is whether a call's way still works.
type doubt struct {
	spoken time.Time // when speech last came; zero if no more is expected
	misses int
	missed time.Time
	inquiry
}

type inquiry struct {
	since, next time.Time // zero while all is well
	ofSpeech    bool
	other       way
	answered    time.Time // when other first did
}

// roundAfter slows the questions down, as a PONA that is not there may have many calls.
func roundAfter(age time.Duration) time.Duration {
	switch {
	case age < speechPatience:
		return 10 * time.Millisecond
	case age < moveOnAfter:
		return 40 * time.Millisecond
	}
	return repeatPing
}

func (d *doubt) patience(now time.Time) time.Duration {
	if now.Sub(d.missed) > missLife {
		d.misses = 0
	}
	if d.ofSpeech {
		return speechPatience << d.misses
	}
	return min(answerPatience<<d.misses, moveOnAfter)
}

// settle takes a frame that came the call's own way.
func (d *doubt) settle(now time.Time, received connection.Received) {
	if received.Echo || d.ofSpeech {
		if !d.answered.IsZero() && now.Sub(d.answered) >= lead/2 {
			d.misses, d.missed = min(d.misses+1, maxMisses), now
		}
		if d.ofSpeech {
			d.spoken = time.Time{}
		}
		d.inquiry = inquiry{}
	}
	if received.Media != nil && received.Stream == codec.AudioStream {
		d.spoken = now
	}
}

// witness notes which way a call's frame came, and tells of a move once the new way has carried an answer.
func (p *phone) witness(now time.Time, c *call, ifindex int, from chain.MAC, received connection.Received) {
	own, d := c.line.way, &c.doubt
	if !own.through(ifindex, from) {
		if w, ok := p.finder.through(ifindex, from); ok && received.Echo && !d.since.IsZero() && d.answered.IsZero() {
			d.other, d.answered = w, now
		}
		return
	}
	if d.settle(now, received); !received.Echo {
		return
	}
	if was := c.proven; was.ifindex != 0 && (was.ifindex != own.ifindex || was.Node != own.Node || was.Port != own.Port) {
		p.emit(now, Event{Kind: Status, Status: moved, Interface: own.name, Node: own.Node})
	}
	c.proven = own
}

// inquire keeps other ways in view for a call that a PONA has, and takes one that proves better.
func (p *phone) inquire(now time.Time, c *call) {
	l, d := c.line, &c.doubt
	p.solicit(now, standbyAsk)
	if d.since.IsZero() {
		d.ofSpeech = !d.spoken.IsZero() && now.Sub(d.spoken) >= speechGap
		if !d.ofSpeech && (l.asking.IsZero() || now.Sub(l.asking) < answerGap) {
			return
		}
		d.since, d.next = now, now
	}
	if !d.answered.IsZero() && now.Sub(d.answered) >= lead && now.Sub(d.since) >= d.patience(now) {
		l.attach(now, d.other)
		d.inquiry = inquiry{}
		l.ping(now)
		return
	}
	due := !now.Before(d.next)
	for !now.Before(d.next) {
		d.next = d.next.Add(roundAfter(d.next.Sub(d.since)))
	}
	if due {
		l.ping(now)
	}
	if now.Sub(d.since) < roundAfter(0) {
		return // most doubts end with the first pong
	}
	if due && !p.finder.heardSince(l.way, d.since) {
		p.solicit(now, 0)
	}
	p.probe(now, l, due)
}

// probe pings the PONA other ways: in each round, and at once where an offer is new.
func (p *phone) probe(now time.Time, l *line, round bool) {
	for _, o := range p.finder.others(now, l) {
		if !round && o.probed {
			continue
		}
		if f, ok := l.conn.Probe(); ok {
			o.probed = true
			f.Avoid = l.avoid
			p.send(o.way, f)
		}
	}
}
