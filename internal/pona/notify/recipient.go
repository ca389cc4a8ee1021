package notify

import (
	"context"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/places/civicmatch"
	"github.com/emsvc/emsvc/location"
)

// SendTimeout limits one attempt to send a notice.
const SendTimeout = 15 * time.Second

// Channel is one means of reaching one recipient, such as an e-mail address or a webhook.
type Channel struct {
	// Recipient and Transport, such as "desk" and "email", may be logged. Address distinguishes channels that share both.
	Recipient, Transport, Address string
	Events                        []Event
	// Places limits the channel to calls from these locations. If it is empty, the channel gets all calls.
	Places []location.Civic
	// Send returns nil once the recipient's server has accepted the notice. Its errors contain no secret and no personal data.
	Send func(context.Context, Notice) error
}

func (c Channel) String() string { return c.Recipient + " by " + c.Transport }

func (c Channel) key() string { return c.Recipient + " " + c.Transport + " " + c.Address }

// audience returns the channels that a notice goes to. A real call from a location that
// no channel covers goes to every channel that subscribes to calls.
func audience(channels []Channel, n Notice) []Channel {
	subscribers := slices.DeleteFunc(slices.Clone(channels), func(c Channel) bool { return !slices.Contains(c.Events, n.Event) })
	if n.Call == nil {
		return subscribers
	}
	local := slices.DeleteFunc(slices.Clone(subscribers), func(c Channel) bool {
		return len(c.Places) > 0 && !slices.ContainsFunc(c.Places, func(place location.Civic) bool { return civicmatch.Within(n.Call.Location.Civic, place) })
	})
	if len(local) == 0 && n.Event == Called {
		return subscribers
	}
	return local
}
