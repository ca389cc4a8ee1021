package cluster

import (
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
)

func TestRecordingsProveNothing(t *testing.T) {
	now := time.Unix(1e9, 0)
	a, b := newMembers(chain.MAC{2}, 1, now), newMembers(chain.MAC{4}, 2, now)
	var (
		sequence uint64
		recorded []frame
	)
	next := func(m *members, kind frameType) frame {
		sequence++
		return frame{kind: kind, from: m.node, run: m.run, sequence: sequence, payload: m.heartbeat(now)}
	}
	for i := range 40 {
		now = now.Add(beatEvery)
		recorded = append(recorded, next(a, heartbeatFrame))
		if i < 10 { // the rest are held back
			b.hear(recorded[i], now, func() {})
			a.hear(next(b, heartbeatFrame), now, func() {})
		}
		if i == 9 {
			if message := next(a, messageFrame); !b.alive(a.node, now) || !b.admit(message, now) || b.admit(message, now) {
				t.Fatal("a live PONA's message must count once")
			}
		}
	}
	for _, listener := range []*members{b, newMembers(b.node, 3, now)} {
		for _, f := range recorded {
			now = now.Add(beatEvery)
			listener.hear(f, now, func() {})
			if listener.alive(a.node, now) {
				t.Fatal("a recording kept a PONA alive")
			}
		}
		if listener.admit(next(a, messageFrame), now) {
			t.Error("a recorded message was admitted")
		}
	}
	if b.whole(now) || !b.whole(now.Add(rememberFor)) {
		t.Error("a dead PONA must be missed for an hour")
	}
}
