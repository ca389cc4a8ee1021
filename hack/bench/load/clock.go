package load

import (
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
)

const (
	tick = time.Millisecond
	// slots is how many ticks lie between two packets of a call. Calls are spread evenly over them.
	slots = 20
	// PacketRate is how many packets a call has in a second, each way.
	PacketRate = int(time.Second / (slots * tick))
)

// endpoint is one end of many calls, driven by a [Clock].
type endpoint interface {
	// poll reads the packets that have arrived. No goroutine blocks on a socket, so no packet costs a wake-up.
	poll(now time.Time)
	// speak sends one packet for each call of a slot.
	speak(slot int)
}

// Clock runs the one goroutine that sends and receives for all endpoints.
type Clock struct {
	mu        sync.Mutex
	endpoints []endpoint
	talking   bool
}

// NewClock starts a clock. No call talks until [Clock.Talk] is called.
func NewClock(s *lab.Site) *Clock {
	c, stop, stopped := new(Clock), make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		c.run(stop)
	}()
	s.Defer(func() {
		close(stop)
		<-stopped
	})
	return c
}

func (c *Clock) add(s *lab.Site, p endpoint) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.endpoints = append(c.endpoints, p)
	s.Defer(func() { // This runs before the endpoint's socket is closed.
		c.mu.Lock()
		defer c.mu.Unlock()
		c.endpoints = nil
	})
}

// Talk starts or stops the speech of all answered calls, in both directions.
func (c *Clock) Talk(on bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.talking = on
}

func (c *Clock) run(stop <-chan struct{}) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for start, done := time.Now(), 0; ; {
		select {
		case <-stop:
			return
		case <-ticker.C:
		}
		now := time.Now()
		due := int(now.Sub(start) / tick)
		c.mu.Lock()
		done = max(done, due-5*slots) // After a stall, it catches up on at most five packets of each call.
		for ; done < due; done++ {
			for _, p := range c.endpoints {
				if c.talking {
					p.speak(done % slots)
				}
			}
		}
		for _, p := range c.endpoints {
			p.poll(now)
		}
		c.mu.Unlock()
	}
}
