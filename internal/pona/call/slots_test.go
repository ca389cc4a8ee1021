package call

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/pona/health"
)

var start = time.Unix(1e9, 0)

func caller(port, terminal int) source {
	return source{ingressPort: ingressPort{port: uint16(port)}, terminal: chain.MAC{4: byte(terminal >> 8), 5: byte(terminal)}}
}

// fill starts calls from ever new terminals on a port, until one must wait.
func fill(c *slots, port int, limits Limits) (calls int) {
	for ; ; calls++ {
		if _, ok := c.take(start, &slot{source: caller(port, calls)}, limits); !ok {
			return calls
		}
	}
}

func TestOnePortCannotTakeEverything(t *testing.T) {
	for total, want := range map[int]int{1: 1, 2: 1, 4: 3, 100: 80, 1000: 800} {
		c, limits := new(slots), Limits{Calls: total, CallsPerSource: 1}
		if got := fill(c, 1, limits); got != want {
			t.Errorf("one port got %d of %d calls, want %d", got, total, want)
		}
		if got := fill(c, 2, limits); got == 0 && total > 1 {
			t.Errorf("a second port got none of %d", total)
		}
	}
}

func TestFloodedPortsEndUpEqualAndLeaveRoom(t *testing.T) {
	const floods = 5
	c, limits, random := new(slots), Limits{Calls: 1000, CallsPerSource: 1}, rand.New(rand.NewPCG(1, 1))
	var calls []*slot
	for n := range 60_000 {
		from := &slot{source: caller(1+random.IntN(min(floods, 1+n/5000)), n)} // the first starts alone
		if _, ok := c.take(start, from, limits); ok {
			calls = append(calls, from)
		}
		if at := random.IntN(len(calls)); n%10 == 0 && n > 0 {
			c.release(calls[at])
			calls = append(calls[:at], calls[at+1:]...)
		}
	}
	for port, held := range c.byPort {
		if held < 180 || held > 200 {
			t.Errorf("port %d holds %d of 1000", port.port, held)
		}
	}
	if got := fill(c, 99, limits); got < 30 {
		t.Errorf("a quiet port had room for %d", got)
	}
}

func TestASourceIsLimitedInCallsAndInRate(t *testing.T) {
	c, limits, from := new(slots), Limits{Calls: 100, CallsPerSource: 2}, caller(1, 1)
	var last *slot
	expect := func(at time.Time, want bool) {
		t.Helper()
		s := &slot{source: from}
		if want {
			last = s
		}
		if why, ok := c.take(at, s, limits); ok != want || !ok && why != health.WaitedForSource {
			t.Fatalf("took a slot: %v (%s), want %v", ok, why, want)
		}
	}
	expect(start, true)
	expect(start, true)
	expect(start, false)
	for range redialBurst - 2 {
		c.release(last)
		expect(start, true)
	}
	c.release(last)
	expect(start, false)
	expect(start.Add(redialInterval), true)
}

func TestARealCallDisplacesATestAndNeverTheOtherWay(t *testing.T) {
	c, limits, evicted := new(slots), Limits{Calls: 2, CallsPerSource: 1}, 0
	test := func(port int) *slot { return &slot{source: caller(port, 1), preempt: func() { evicted++ }} }
	first := test(1)
	for i, step := range []struct {
		*slot
		ok      bool
		evicted int
	}{
		{first, true, 0}, {test(2), true, 0}, {test(3), false, 0},
		{&slot{source: caller(2, 1)}, true, 1}, {&slot{source: caller(4, 1)}, true, 2}, {&slot{source: caller(5, 1)}, false, 2},
	} {
		if _, ok := c.take(start, step.slot, limits); ok != step.ok || evicted != step.evicted {
			t.Fatalf("step %d: took a slot: %v, with %d tests displaced", i, ok, evicted)
		}
	}
	c.release(first)
	if c.total != 2 {
		t.Errorf("a displaced test gave its slot up twice")
	}
}
