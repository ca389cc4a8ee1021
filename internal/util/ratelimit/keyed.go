package ratelimit

import (
	"maps"
	"time"
)

// maxKeys bounds the memory of a [Keyed], since senders can make up any number of addresses.
const maxKeys = 1 << 16

// Keyed is one [Bucket] for each key, such as a source address. The zero value is ready for use.
// It is not safe for concurrent use.
type Keyed[K comparable] struct{ buckets map[K]Bucket }

// Owed is [Bucket.Owed] for one key.
func (k *Keyed[K]) Owed(now time.Time, key K) time.Duration {
	bucket := k.buckets[key]
	return bucket.Owed(now)
}

// Take is [Bucket.Take] for one key.
func (k *Keyed[K]) Take(now time.Time, key K, burst int, refill time.Duration) bool {
	bucket := k.buckets[key]
	allowed := bucket.Take(now, burst, refill)
	if allowed {
		k.makeRoom(now, refill)
		k.buckets[key] = bucket
	}
	return allowed
}

// makeRoom forgets the keys whose buckets are nearly full again. If that frees too little,
// it forgets all keys, because letting a flood through for a moment is better than refusing a caller.
func (k *Keyed[K]) makeRoom(now time.Time, refill time.Duration) {
	if k.buckets == nil {
		k.buckets = map[K]Bucket{}
	}
	if len(k.buckets) < maxKeys {
		return
	}
	maps.DeleteFunc(k.buckets, func(_ K, bucket Bucket) bool { return bucket.Owed(now) <= refill })
	if len(k.buckets) >= maxKeys/2 {
		clear(k.buckets)
	}
}
