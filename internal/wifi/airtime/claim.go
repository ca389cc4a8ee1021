package airtime

import (
	"time"

	"github.com/emsvc/emsvc/chain"
)

const (
	// An unanswered request is sent up to fastRetries times, fastRetryInterval apart.
	fastRetryInterval, fastRetries = time.Second, 3
	// renewInterval is how often the request is repeated otherwise. That finds airtime that has become free, and
	// restores the reservation at a relay that has restarted.
	renewInterval = 10 * time.Second
)

// Demand describes the voice stream that a station wants to reserve. The zero value means no stream.
type Demand struct {
	Ifindex        int
	Station, BSSID chain.MAC
	Association    uint32 // changes with each association, because a reservation ends with it
	Precedence     Precedence
}

// Claim is the station's side of a reservation. It has no sockets and no clock, and a call never waits for it.
type Claim struct {
	demand     Demand
	token      uint8
	asked      time.Time
	unanswered int
	granted    bool
}

// Demand returns the stream that the station currently wants.
func (c *Claim) Demand() Demand { return c.demand }

// Granted reports whether the access point has reserved airtime for the stream.
func (c *Claim) Granted() bool { return c.granted }

func (c *Claim) frame(action Action) Frame {
	return Frame{To: c.demand.BSSID, From: c.demand.Station, BSSID: c.demand.BSSID, Action: action, Spec: Speech()}
}

// Change sets the wanted stream. If the previous stream was requested, it returns the DELTS frame that releases it.
func (c *Claim) Change(demand Demand) (release Frame, send bool) {
	if demand == c.demand {
		return Frame{}, false
	}
	release, send = c.frame(Delete), !c.asked.IsZero()
	release.Code = Finished
	*c = Claim{demand: demand, token: c.token}
	return release, send
}

// Due returns when to call [Claim.Ask], if a stream is wanted.
func (c *Claim) Due() time.Time {
	if c.unanswered > 0 && c.unanswered < fastRetries {
		return c.asked.Add(fastRetryInterval)
	}
	return c.asked.Add(renewInterval)
}

// Ask returns the request to send.
func (c *Claim) Ask(now time.Time) Frame {
	c.token, c.asked = c.token%255+1, now // zero is no token
	c.unanswered++
	f := c.frame(Request)
	f.Token, f.Precedence = c.token, c.demand.Precedence
	return f
}

// Hear processes a frame, and reports whether it was the access point's response or deletion for this stream.
func (c *Claim) Hear(f Frame) bool {
	if f.From != c.demand.BSSID || f.To != c.demand.Station || !f.Spec.Info.sameStream(Speech().Info) ||
		f.Action == Request || f.Action == Response && f.Token != c.token {
		return false
	}
	c.unanswered, c.granted = 0, f.Action == Response && f.Code == Granted
	return true
}
