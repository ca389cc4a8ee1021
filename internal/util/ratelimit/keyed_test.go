package ratelimit

import (
	"testing"
	"time"
)

func TestAFloodOfNewKeysNeitherGrowsMemoryNorFreesAGreedyKey(t *testing.T) {
	const greedy, burst = -1, 3
	var limits Keyed[int]
	now := time.Unix(1e9, 0)
	take := func(key int) bool { return limits.Take(now, key, burst, time.Second) }
	for range burst {
		take(greedy)
	}
	for key := range 3 * maxKeys {
		if allowed := take(key); !allowed || len(limits.buckets) > maxKeys {
			t.Fatalf("key %d was allowed: %v, with %d keys in memory", key, allowed, len(limits.buckets))
		}
	}
	if allowed := take(greedy); allowed {
		t.Error("the greedy key has a new burst")
	}
	now = now.Add(time.Second)
	if first, second := take(greedy), take(greedy); !first || second {
		t.Errorf("after one refill it was allowed %v, and then %v", first, second)
	}
}
