package pona

import (
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
)

// A terminal chooses its connection's id and its MAC, so it must not become the answer about strangers by choosing zeros.
func TestZerosAreNobodysCall(t *testing.T) {
	var c callers
	c.note(chain.MAC{2}, lastCall{expires: time.Now()})
	c.note(chain.MAC{}, lastCall{connection: 7, expires: time.Now()})
	for terminal, want := range map[chain.MAC]bool{{2}: true, {4}: false, {}: false} {
		if _, called := c.latest(terminal); called != want {
			t.Errorf("%s has called: %v", terminal, called)
		}
	}
}

func TestAFullIndexKeepsLiveCallsAndTheLatestCallers(t *testing.T) {
	var c callers
	terminal := func(n int) chain.MAC { return chain.MAC{2, 0, 0, byte(n >> 16), byte(n >> 8), byte(n)} }
	for n := range maxCallers + 1 {
		c.note(terminal(n), lastCall{expires: time.Unix(int64(1e9+n), 0), inProgress: n == 0})
	}
	for n, want := range map[int]bool{0: true, 1: false, evictAtOnce: false, evictAtOnce + 1: true, maxCallers: true} {
		if _, known := c.latest(terminal(n)); known != want {
			t.Errorf("caller %d is known: %v, want %v", n, known, want)
		}
	}
}
