package topology

import (
	"testing"
	"time"
)

func TestSteadyNodeSeldomNeedsFastTicks(t *testing.T) {
	w, pona, relay, _ := pair(t)
	var fast time.Duration
	w.every(ms, func() {
		if pona.router.NeedsFastTicks() || relay.router.NeedsFastTicks() {
			fast += ms
		}
	})
	w.run(10 * time.Second)
	if fast > time.Second {
		t.Errorf("it ticked fast for %v of 10s", fast)
	}
}

func TestHeldAdvertNeedsFastTicks(t *testing.T) {
	w, pona, relay, _ := pair(t)
	pona.router.wanted = pona.router.newest.Sequence + 2
	w.within(time.Second, "an advert is held", func() bool { return relay.router.held != nil })
	w.throughout(saveLag, "the relay ticks fast", relay.router.NeedsFastTicks)
	w.within(TickInterval, "it is advertised", func() bool { return relay.router.hello.Sequence == pona.router.wanted })
}
