package sip

import (
	"encoding/json"
	"net/netip"
)

// Media is the media of one call. [Audio] implements it.
//
// A call may be offered to several PSAPs in turn, or be transferred. Each of those dialogs has its own [Leg].
type Media interface {
	NewLeg(LegOptions) Leg
	// ResumeLeg restores a leg from the result of [Leg.Save]. local is the address at which the peer can reach this agent.
	ResumeLeg(saved json.RawMessage, local netip.Addr) (Leg, error)
}

// LegOptions say what a leg offers, and whose media it accepts.
type LegOptions struct {
	// Local is the address at which the peer can reach this agent.
	Local netip.Addr `json:"local"`
	// Sources may send media, besides the address in the peer's SDP.
	Sources []netip.Prefix `json:"sources,omitempty"`
	// Plain offers G.711 and nothing else.
	Plain bool `json:"plain,omitempty"`
	// OfferSRTP offers SRTP keys, and RequireSRTP accepts no media without them.
	OfferSRTP   bool `json:"offer_srtp,omitempty"`
	RequireSRTP bool `json:"require_srtp,omitempty"`
	// Loopback asks the peer to send the audio back (RFC 6849).
	Loopback bool `json:"loopback,omitempty"`
}

// Leg is the SDP offer/answer state of one dialog (RFC 3264). A method that returns an error has changed nothing.
type Leg interface {
	// Offer makes an offer.
	Offer() []byte
	// Accept applies the peer's answer.
	Accept(answer []byte) error
	// Answer applies the peer's offer, and answers it.
	Answer(offer []byte) ([]byte, error)
	// Description returns the latest local offer or answer.
	Description() []byte
	// Renew makes an offer with a version that the peer has not seen.
	Renew() []byte
	// Save returns the state for [Media.ResumeLeg].
	Save() json.RawMessage
	// Use connects the caller to this leg, instead of any other.
	Use()
	// Drop undoes Use, unless another leg is in use by now.
	Drop()
}

// Observer receives the events of a call. Its methods must not block.
type Observer interface {
	Progress(Progress)
	// Message delivers a text that the PSAP sent within the call.
	Message(text string)
}

// RouteObserver is an [Observer] that also learns of each route that is tried. The problem is empty if the route
// accepted the call.
type RouteObserver interface {
	Trying(Route)
	Tried(problem string)
}

// Progress is a step of a call.
type Progress int

// The steps. More may be added.
const (
	Ringing      Progress = iota + 1
	Queued                // The call is in the PSAP's queue.
	Rerouting             // A route has failed, and the next is being tried.
	Retrying              // No route has answered so far.
	Transferring          // The PSAP is transferring the call.
	Transferred
	TransferFailed // The call stays with the same PSAP.
	Amended        // The dialog has changed, and so has the result of [Call.Save].
)
