package flood

import (
	"time"

	"github.com/emsvc/emsvc/internal/util/ratelimit"
)

const (
	// MaxRate is the most pieces a second that a node or terminal fetches. It is half of a neighbour's default rate limit for link frames.
	MaxRate = 1000
	// askCost is the fewest tokens that an ask costs. An unauthenticated sender gets only an
	// eighth of that rate limit, so asks must be rarer than pieces.
	askCost = 8
)

// burstAt returns the most pieces to ask for at once. It fits the burst that the datapath
// allows for alerts, when the datapath's limit is twice the rate.
func burstAt(rate int) int { return askCost + rate/16 }

// bucket is a token bucket whose rate is given in tokens a second.
type bucket struct{ ratelimit.Bucket }

// tokens returns how many tokens are available.
func (b *bucket) tokens(now time.Time, rate, burst int) int {
	gap := time.Second / time.Duration(rate)
	return burst - int((b.Owed(now)+gap-1)/gap)
}

func (b *bucket) spend(now time.Time, rate, tokens int) {
	b.Spend(now, time.Duration(tokens)*time.Second/time.Duration(rate))
}
