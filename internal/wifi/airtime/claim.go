package airtime

import (
	"time"

	"github.com/emsvc/emsvc/chain"
)

const (
	eagerAsk, eagerAsks = time.Second, 3
	// patientAsk finds room that has come free, and fills the ledger of a relay that has restarted.
	patientAsk = 10 * time.Second
)

// Wish is a stream of speech that a station wants. The zero value is none.
type Wish struct {
	Ifindex        int
	Station, BSSID chain.MAC
	Association    uint32 // changes with each, since a stream ends with it
	Precedence     Precedence
}

// Claim is a station's side. It has no sockets and no clock, and a call never waits for it.
type Claim struct {
	wish       Wish
	token      uint8
	asked      time.Time
	unanswered int
	granted    bool
}

// Wish returns what is wanted now.
func (c *Claim) Wish() Wish { return c.wish }

// Granted reports whether the access point has the stream in its ledger.
func (c *Claim) Granted() bool { return c.granted }

func (c *Claim) frame(action Action) Frame {
	return Frame{To: c.wish.BSSID, From: c.wish.Station, BSSID: c.wish.BSSID, Action: action, Spec: Speech()}
}

// Change takes another wish, and returns the frame that gives up the one before, if that was asked for.
func (c *Claim) Change(wish Wish) (release Frame, send bool) {
	if wish == c.wish {
		return Frame{}, false
	}
	release, send = c.frame(Delete), !c.asked.IsZero()
	release.Code = Finished
	*c = Claim{wish: wish, token: c.token}
	return release, send
}

// Due returns when to call [Claim.Ask], if there is a wish.
func (c *Claim) Due() time.Time {
	if c.unanswered > 0 && c.unanswered < eagerAsks {
		return c.asked.Add(eagerAsk)
	}
	return c.asked.Add(patientAsk)
}

// Ask returns the request to send.
func (c *Claim) Ask(now time.Time) Frame {
	c.token, c.asked = c.token%255+1, now // zero is no token
	c.unanswered++
	f := c.frame(Request)
	f.Token, f.Precedence = c.token, c.wish.Precedence
	return f
}

// Hear takes a frame, and reports whether it was the access point's word on the stream.
func (c *Claim) Hear(f Frame) bool {
	if f.From != c.wish.BSSID || f.To != c.wish.Station || !f.Spec.Info.sameStream(Speech().Info) ||
		f.Action == Request || f.Action == Response && f.Token != c.token {
		return false
	}
	c.unanswered, c.granted = 0, f.Action == Response && f.Code == Granted
	return true
}
