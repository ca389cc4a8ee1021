// Package ratelimit is a token bucket with no clock of its own.
package ratelimit

import "time"

// Bucket is kept as the time at which it will be full again. The zero value is full.
type Bucket struct{ full time.Time }

// Owed is how long the bucket needs to fill.
func (b *Bucket) Owed(now time.Time) time.Duration { return max(b.full.Sub(now), 0) }

// Spend takes what needs so long to come back, whether or not it is there.
func (b *Bucket) Spend(now time.Time, refill time.Duration) { b.full = now.Add(b.Owed(now) + refill) }

// Take allows a burst, and then one in each refill.
func (b *Bucket) Take(now time.Time, burst int, refill time.Duration) bool {
	if b.Owed(now) >= time.Duration(burst)*refill {
		return false
	}
	b.Spend(now, refill)
	return true
}
