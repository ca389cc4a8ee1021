// Package calllog keeps a record of each call: in memory while it lasts, and on disk for a stated time.
// Nothing that a call does with it waits for the disk or for a reader.
package calllog

import (
	"cmp"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

// Kind is what was asked for.
type Kind string

// The kinds.
const (
	Call     Kind = "call"
	Text     Kind = "text"   // in place of a call
	Report   Kind = "report" // a sensor's alarm
	Test     Kind = "test"
	Callback Kind = "callback"
)

// The outcomes of a record that were no ending of the call. The others are the connection's reasons, such as "hung-up".
const (
	// HandedOver says that the call went on in another process.
	HandedOver = "handed-over"
	// Interrupted says that the process died during the call.
	Interrupted = "interrupted"
)

// maxAttempts keeps a call that goes round its routes for an hour from growing without end.
const maxAttempts = 64

// Record is one call. It holds personal data, but nothing that was said or typed.
type Record struct {
	// ID is the same in every process and PONA that has a part in the call.
	ID   string    `json:"id"`
	Kind Kind      `json:"kind"`
	PONA chain.MAC `json:"pona"`
	// Follows is the ID of the call that a callback answers, and Callbacks are those of a call's.
	Follows   string   `json:"follows,omitempty"`
	Callbacks []string `json:"callbacks,omitempty"`

	Service        string    `json:"service"`
	Dialled        string    `json:"dialled,omitempty"`
	Terminal       chain.MAC `json:"terminal"`
	Number         string    `json:"number,omitempty"` // the caller's own word
	CallbackNumber string    `json:"callback_number,omitempty"`
	Whereabouts

	Routes []Attempt `json:"routes,omitempty"`
	Trying Attempt   `json:"trying,omitzero"` // the route whose turn it is

	Started  time.Time `json:"started"`
	Rang     time.Time `json:"rang,omitzero"`
	Answered time.Time `json:"answered,omitzero"`
	Ended    time.Time `json:"ended,omitzero"`
	Updated  time.Time `json:"updated"`
	Outcome  string    `json:"outcome,omitempty"`
	// Moves counts the times that the PSAP was told of a new place, and PickUps the processes that took the call up.
	Moves   int `json:"moves,omitempty"`
	PickUps int `json:"pick_ups,omitempty"`

	// The audio that reached the PONA, known once the call has ended.
	FromCaller Packets `json:"from_caller,omitzero"`
	FromPSAP   Packets `json:"from_psap,omitzero"`
}

// Whereabouts is where the caller last was, and how that is known.
type Whereabouts struct {
	Location location.Location `json:"location"`
	Method   string            `json:"method,omitempty"`
	Why      []string          `json:"why,omitempty"`
	Notes    []string          `json:"notes,omitempty"` // as the call-taker got them
	Chain    []Hop             `json:"chain"`           // nearest the caller first
}

// Hop is a node that the call came through.
type Hop struct {
	Node     chain.MAC `json:"node"`
	Port     string    `json:"port"`
	Medium   string    `json:"medium"`
	Verified bool      `json:"verified"`
}

// Attempt is one route's turn. One without a Problem took the call.
type Attempt struct {
	URI     string    `json:"uri"`
	Started time.Time `json:"started"`
	Ended   time.Time `json:"ended,omitzero"`
	Problem string    `json:"problem,omitempty"`
}

// Packets counts one direction's audio.
type Packets struct {
	Received uint64 `json:"received"`
	Lost     uint64 `json:"lost"`
}

// Add counts more of them.
func (p *Packets) Add(more Packets) { p.Received, p.Lost = p.Received+more.Received, p.Lost+more.Lost }

// Live reports whether the call is going on.
func (r Record) Live() bool { return r.Ended.IsZero() }

// Route returns the one that took the call, or "".
func (r Record) Route() string {
	for _, attempt := range slices.Backward(r.Routes) {
		if attempt.Problem == "" {
			return attempt.URI
		}
	}
	return ""
}

// Tried ends the turn of the route that is being tried, if one is.
func (r *Record) Tried(now time.Time, problem string) {
	if a := r.Trying; a.URI != "" {
		a.Ended, a.Problem, r.Trying = now, problem, Attempt{}
		r.add(a)
	}
}

// add keeps the first and the last of too many attempts.
func (r *Record) add(a Attempt) {
	r.Routes = append(slices.Clip(r.Routes), a) // readers share the old slice
	if len(r.Routes) > maxAttempts {
		r.Routes = slices.Delete(r.Routes, maxAttempts/2, maxAttempts/2+1)
	}
}

// continues takes in an earlier part of the same call.
func (r *Record) continues(earlier Record) {
	attempts := r.Routes
	r.Routes = earlier.Routes
	for _, a := range attempts {
		r.add(a)
	}
	r.Started, r.Rang, r.Answered = earlier.Started, cmp.Or(earlier.Rang, r.Rang), cmp.Or(earlier.Answered, r.Answered)
	r.Follows, r.Moves, r.PickUps = cmp.Or(r.Follows, earlier.Follows), r.Moves+earlier.Moves, r.PickUps+earlier.PickUps
	r.FromCaller.Add(earlier.FromCaller)
	r.FromPSAP.Add(earlier.FromPSAP)
}
