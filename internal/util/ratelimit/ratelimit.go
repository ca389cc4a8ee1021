// Package ratelimit has token bucket rate limiters. The caller passes the time in, and does any locking.
package ratelimit

import "time"

// Bucket is a token bucket, stored as the time at which it will be full again. The zero value is full.
type Bucket struct{ full time.Time }

// Owed returns how long the bucket needs to become full.
func (b *Bucket) Owed(now time.Time) time.Duration { return max(b.full.Sub(now), 0) }

// Spend takes a token that needs refill to come back, even if the bucket is empty.
func (b *Bucket) Spend(now time.Time, refill time.Duration) { b.full = now.Add(b.Owed(now) + refill) }

// Take takes a token if there is one, and reports whether there was. The bucket holds burst tokens, and gains one per
// refill.
func (b *Bucket) Take(now time.Time, burst int, refill time.Duration) bool {
	if b.Owed(now) >= time.Duration(burst)*refill {
		return false
	}
	b.Spend(now, refill)
	return true
}
