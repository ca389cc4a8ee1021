package topology

import (
	"testing"
	"time"
)

func TestSteadyNodeIsSeldomHurried(t *testing.T) {
	w, pona, relay, _ := pair(t)
	var hurried time.Duration
	w.every(ms, func() {
		if pona.router.Hurried() || relay.router.Hurried() {
			hurried += ms
		}
	})
	w.run(10 * time.Second)
	if hurried > time.Second {
		t.Errorf("hurried for %v of 10s", hurried)
	}
}

func TestHeldAdvertHurriesTheNode(t *testing.T) {
	w, pona, relay, _ := pair(t)
	pona.router.wanted = pona.router.newest.Sequence + 2
	w.within(time.Second, "an advert is held", func() bool { return relay.router.held != nil })
	w.throughout(saveLag, "the relay is hurried", relay.router.Hurried)
	w.within(TickInterval, "it is advertised", func() bool { return relay.router.hello.Sequence == pona.router.wanted })
}
