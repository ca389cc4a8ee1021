package notify

import (
	"context"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/places/civicmatch"
	"github.com/emsvc/emsvc/location"
)

// Patience is how long one try may take.
const Patience = 15 * time.Second

// Channel is one way to one recipient.
type Channel struct {
	// Recipient and Way, such as "desk" and "email", may be logged. Address tells apart those that share both.
	Recipient, Way, Address string
	Events                  []Event
	// Places are those whose calls it is told of. None is all.
	Places []location.Civic
	// Send returns nil once the notice has been taken. Its errors hold no secret and no personal data.
	Send func(context.Context, Notice) error
}

func (c Channel) String() string { return c.Recipient + " by " + c.Way }

func (c Channel) key() string { return c.Recipient + " " + c.Way + " " + c.Address }

// audience returns those who want a notice. A call from a place that is nobody's goes to all who take calls.
func audience(channels []Channel, n Notice) []Channel {
	willing := slices.DeleteFunc(slices.Clone(channels), func(c Channel) bool { return !slices.Contains(c.Events, n.Event) })
	if n.Call == nil {
		return willing
	}
	local := slices.DeleteFunc(slices.Clone(willing), func(c Channel) bool {
		return len(c.Places) > 0 && !slices.ContainsFunc(c.Places, func(place location.Civic) bool { return civicmatch.Within(n.Call.Location.Civic, place) })
	})
	if len(local) == 0 && n.Event == Called {
		return willing
	}
	return local
}
