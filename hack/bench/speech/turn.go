// Package speech measures a PONA that is carrying calls: its cost for each packet,
// how many calls it holds, and whether anything grows. docs/reference/performance.md has the method.
package speech

import (
	"time"

	"github.com/emsvc/emsvc/hack/bench/load"
	"github.com/emsvc/emsvc/internal/lab"
)

// end is either the callers or the PSAP: one end of all calls.
type end interface{ Speech() load.Speech }

// mediaRelay is a process that forwards the audio of calls between two ends: a PONA or rtpengine.
type mediaRelay struct {
	clock         *load.Clock
	callers, psap end
	cpu           func() time.Duration
}

// newPONA starts a site with default settings, except for a higher limit on calls. With the default limit of 1,000, the
// PONA keeps some call slots free.
func newPONA(in *lab.Site) (*load.Site, mediaRelay) {
	const ports = 16
	s := load.NewSite(in, load.Options{Ports: ports, Settings: "[limits]\ncalls = 2000\n"})
	return s, mediaRelay{s.Clock, s.Swarm, s.PSAP, load.CPU(in, s.PONA.PID())}
}

// turn is the result of one period in which all calls talk.
type turn struct {
	callers, psap load.Speech
	cpu           time.Duration
}

func (c mediaRelay) talk(length time.Duration) turn {
	const drainTime = 50 * time.Millisecond // A packet that takes longer counts as lost.
	c.callers.Speech()
	c.psap.Speech()
	before := c.cpu()
	c.clock.Talk(true)
	time.Sleep(length)
	c.clock.Talk(false)
	time.Sleep(drainTime)
	t := turn{cpu: c.cpu() - before, callers: c.callers.Speech(), psap: c.psap.Speech()}
	lab.Expect(t.callers.Heard > 0 && t.psap.Heard > 0, "the callers heard %d packets, and the PSAP %d", t.callers.Heard, t.psap.Heard)
	return t
}

func (t turn) sent() int { return t.callers.Sent + t.psap.Sent }

func (t turn) heard() int { return t.callers.Heard + t.psap.Heard }

// lost returns the percentage of packets that did not arrive.
func (t turn) lost() float64 { return 100 * float64(t.sent()-t.heard()) / float64(t.sent()) }

// perPacket divides a time by the number of packets that arrived, and returns microseconds.
func (t turn) perPacket(spent time.Duration) float64 {
	return float64(spent) / float64(time.Microsecond) / float64(t.heard())
}

func (t turn) delays() []float64 { return append(t.callers.Delays, t.psap.Delays...) }
