package flood

import (
	"time"

	"github.com/emsvc/emsvc/internal/util/ratelimit"
)

const (
	// MaxRate is the most pieces a second that anybody fetches: half of a neighbour's default budget of link frames.
	MaxRate = 1000
	// askCost is the least that an ask counts for, since a stranger has an eighth of that budget.
	askCost = 8
)

// burstAt is within the burst that the datapath allows alerts, where its budget is twice the rate.
func burstAt(rate int) int { return askCost + rate/16 }

// bucket counts in tokens a second.
type bucket struct{ ratelimit.Bucket }

func (b *bucket) has(now time.Time, rate, burst int) int {
	gap := time.Second / time.Duration(rate)
	return burst - int((b.Owed(now)+gap-1)/gap)
}

func (b *bucket) spend(now time.Time, rate, tokens int) {
	b.Spend(now, time.Duration(tokens)*time.Second/time.Duration(rate))
}
