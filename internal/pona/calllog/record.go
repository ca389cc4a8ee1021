// Package calllog keeps a record of each call: in memory while the call lasts, and then on disk for the retention time.
//
// A call never waits for the disk or for a reader. Calls and readers take the log's lock, which is held only to
// work on memory. One goroutine, the writer in [Log.Run], makes every change to the database.
package calllog

import (
	"cmp"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

// Kind is the type of a call.
type Kind string

// These are the kinds of call.
const (
	Call     Kind = "call"
	Text     Kind = "text"   // a text message instead of a call
	Report   Kind = "report" // a sensor's alarm
	Test     Kind = "test"
	Callback Kind = "callback"
)

// These are the outcomes of a record whose call did not end normally. Every other
// outcome is the reason that the call ended for, such as "hung-up".
const (
	// HandedOver says that the call continued in another process.
	HandedOver = "handed-over"
	// Interrupted says that the process died during the call.
	Interrupted = "interrupted"
)

// maxAttempts bounds the record of a call that keeps retrying its routes.
const maxAttempts = 64

// Record is one call. It holds personal data, but nothing that was said or typed.
type Record struct {
	// ID is the same in every process and PONA that handles the call.
	ID   string    `json:"id"`
	Kind Kind      `json:"kind"`
	PONA chain.MAC `json:"pona"`
	// Follows, in a callback, is the ID of the original call. Callbacks, in the original call, are the IDs of its callbacks.
	Follows   string   `json:"follows,omitempty"`
	Callbacks []string `json:"callbacks,omitempty"`

	Service        string    `json:"service"`
	Dialled        string    `json:"dialled,omitempty"`
	Terminal       chain.MAC `json:"terminal"`
	Number         string    `json:"number,omitempty"` // self-reported by the caller, and unverified
	CallbackNumber string    `json:"callback_number,omitempty"`
	CallerLocation

	Routes []Attempt `json:"routes,omitempty"`
	Trying Attempt   `json:"trying,omitzero"` // the route that is being tried

	Started  time.Time `json:"started"`
	Rang     time.Time `json:"rang,omitzero"`
	Answered time.Time `json:"answered,omitzero"`
	Ended    time.Time `json:"ended,omitzero"`
	Updated  time.Time `json:"updated"`
	Outcome  string    `json:"outcome,omitempty"`
	// Moves counts the location updates sent to the PSAP. PickUps counts the times that another process resumed the call.
	Moves   int `json:"moves,omitempty"`
	PickUps int `json:"pick_ups,omitempty"`

	// These count the audio packets that reached the PONA. They are set when the call ends.
	FromCaller Packets `json:"from_caller,omitzero"`
	FromPSAP   Packets `json:"from_psap,omitzero"`
}

// CallerLocation is the caller's last location, and how it was determined.
type CallerLocation struct {
	Location location.Location `json:"location"`
	Method   string            `json:"method,omitempty"`
	Why      []string          `json:"why,omitempty"`
	Notes    []string          `json:"notes,omitempty"` // as they were sent to the PSAP
	Chain    []Hop             `json:"chain"`           // nearest the caller first
}

// Hop is a node that the call came through.
type Hop struct {
	Node     chain.MAC `json:"node"`
	Port     string    `json:"port"`
	Medium   string    `json:"medium"`
	Verified bool      `json:"verified"`
}

// Attempt is one try of one route. An attempt without a Problem succeeded.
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

// Add adds more to the counts.
func (p *Packets) Add(more Packets) { p.Received, p.Lost = p.Received+more.Received, p.Lost+more.Lost }

// Live reports whether the call is in progress.
func (r Record) Live() bool { return r.Ended.IsZero() }

// Route returns the URI of the route that accepted the call, or "" if none has.
func (r Record) Route() string {
	for _, attempt := range slices.Backward(r.Routes) {
		if attempt.Problem == "" {
			return attempt.URI
		}
	}
	return ""
}

// Tried ends the current attempt, if there is one. An empty problem means that it succeeded.
func (r *Record) Tried(now time.Time, problem string) {
	if a := r.Trying; a.URI != "" {
		a.Ended, a.Problem = now, problem
		r.Trying = Attempt{}
		r.add(a)
	}
}

// add appends an attempt. Beyond maxAttempts it drops one from the middle, to keep the first and the latest.
func (r *Record) add(a Attempt) {
	r.Routes = append(slices.Clip(r.Routes), a) // Clip forces a copy, because readers share the old slice.
	if len(r.Routes) > maxAttempts {
		r.Routes = slices.Delete(r.Routes, maxAttempts/2, maxAttempts/2+1)
	}
}

// mergeEarlier adds an earlier part of the same call to the record.
func (r *Record) mergeEarlier(earlier Record) {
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
