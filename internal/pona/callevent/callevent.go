// Package callevent is how optional features learn about calls, without depending on the call controller.
//
// The call log, the notifier and the Diameter client each have an [Observer].
package callevent

import (
	"net/netip"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

// Observer is told of each step of each call. The id is that of [Call.ID].
//
// The controller calls an observer synchronously, mostly under the lock of the call's session, and for many
// calls at once. So an observer may only touch memory, and must not change the slices that it is given.
// If it panics, the controller raises an alarm, and the call goes on.
type Observer interface {
	Started(Call)
	// RouteTrying and RouteTried enclose one route's turn. The problem is empty if the route took the call.
	RouteTrying(id, uri string)
	RouteTried(id, problem string)
	Ringing(id string)
	Answered(id string)
	Moved(id string, to Location, how Move)
	Ended(id string, end End)
}

// Kind is what was asked for. The values appear in call records and notifications.
type Kind string

// The kinds.
const (
	Voice    Kind = "call"
	Text     Kind = "text"   // a text in place of a call
	Report   Kind = "report" // a sensor's alarm
	Test     Kind = "test"
	Callback Kind = "callback"
)

// Call describes a call that has just started in this process.
type Call struct {
	// ID is the same in every process and PONA that has a part in the call.
	ID   string
	Kind Kind
	PONA chain.MAC
	// Service is a URN. Dialled is what the caller dialled, and is empty for a callback.
	Service, Dialled string
	// Follows is the ID of the call that a callback answers.
	Follows string

	Terminal chain.MAC
	// Number is what the caller reports as its own. CallbackNumber is the one that the PONA has assigned.
	Number, CallbackNumber string
	// CallbackToken is the user part of the callback URI. Whoever has it can call the caller.
	CallbackToken string
	// Subscriber and Address are known only for a caller who got emergency network access.
	Subscriber string
	Address    netip.Addr

	Location Location

	// Started is when this process took the call. FirstStarted is earlier for a call that is resumed.
	Started, FirstStarted time.Time
	// Resumed is set for an answered call that another process began.
	Resumed bool
	// Refused is set for a callback that cannot be offered to the terminal. It ends at once.
	Refused bool
	// Done is closed when the call has ended.
	Done <-chan struct{}
}

// Location is where the caller is, and how that is known.
type Location struct {
	Place  location.Location
	Method string
	// Steps explain the result to an operator. Notes are what the call-taker gets.
	Steps, Notes []string
	// Chain has the node nearest the caller first.
	Chain []Hop
}

// Hop is a node that the call came through.
type Hop struct {
	Node     chain.MAC
	Port     string
	Medium   chain.Medium
	Verified bool
}

// Move says what has changed about a caller's location.
type Move int

// The moves.
const (
	// PathChanged means that only the chain may differ: the caller is in the same place.
	PathChanged Move = iota
	// PlaceChanged means that the PSAP has been sent a new location.
	PlaceChanged
	// FoundForCallback gives the location at which a callback was answered. Paging may have found the terminal elsewhere.
	FoundForCallback
)

// End says how a call ended.
type End struct {
	Time time.Time
	// Reason is the protocol's word, such as "hung-up".
	Reason string
	// HandedOver is set if the call goes on in another process.
	HandedOver           bool
	FromCaller, FromPSAP Packets
}

// Packets counts the audio of one direction.
type Packets struct{ Received, Lost uint64 }

// Ignore is an [Observer] that does nothing. An observer embeds it to leave out the steps that it does not need.
type Ignore struct{}

// Started implements [Observer].
func (Ignore) Started(Call) {}

// RouteTrying implements [Observer].
func (Ignore) RouteTrying(_, _ string) {}

// RouteTried implements [Observer].
func (Ignore) RouteTried(_, _ string) {}

// Ringing implements [Observer].
func (Ignore) Ringing(string) {}

// Answered implements [Observer].
func (Ignore) Answered(string) {}

// Moved implements [Observer].
func (Ignore) Moved(string, Location, Move) {}

// Ended implements [Observer].
func (Ignore) Ended(string, End) {}
