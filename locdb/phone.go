package locdb

import (
	"cmp"
	"fmt"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

// Phone is what a gateway reports about the SIP phone that it calls for. Any field may be empty.
type Phone struct {
	// Source is the phone's MAC as seen on the wire, or a substitute if that is not known.
	Source chain.MAC      `json:"source,omitzero"`
	MAC    chain.MAC      `json:"mac,omitzero"`
	Name   string         `json:"name,omitempty"`
	Place  location.Civic `json:"place,omitzero"`
}

// Device returns the caller's MAC, given the sender of the call's frames.
func (p Phone) Device(sender chain.MAC) chain.MAC { return cmp.Or(p.MAC, p.Source, sender) }

// notAtSource reports whether the hops, newest first, end at the gateway and not at the phone.
func (p Phone) notAtSource(hops []Hop) bool {
	return p.Source != chain.MAC{} && p.Source != hops[len(hops)-1].Source
}

// leaveGateway drops the floor and room of a gateway that calls for a phone somewhere else. It returns the last hop,
// adjusted for the checks on the phone's claims.
func (r *Resolution) leaveGateway(phone Phone, last Hop) Hop {
	if phone.notAtSource(r.Hops) {
		last.Medium = chain.MediumEthernet
	}
	if phone.notAtSource(r.Hops) || last.Port == chain.GatewayPort { // A pattern for all ports may have given the gateway's port a room.
		r.Place, r.Verified, last.own = r.widen(r.Place), r.Verified.Address(), false
		r.note("The phone's port is not known. The network can verify only the address of its gateway.")
	}
	return last
}

func (r *Resolution) claimOfPhone(phone Phone) {
	if phone.Name != "" {
		r.note(fmt.Sprintf("The caller is a SIP phone that calls itself, unverified, %q.", phone.Name))
	}
	if phone.MAC == (chain.MAC{}) && phone.Source != (chain.MAC{}) {
		r.note("The phone's MAC is not known. " + phone.Source.String() + " stands in for it.")
	}
	// Any terminal can claim a MAC, even on a link where it could not send from that address.
	if n := len(r.Hops); n > 0 && phone.MAC != (chain.MAC{}) && phone.MAC != r.Hops[n-1].Source {
		r.note("The MAC " + phone.MAC.String() + " is unverified. The call entered the network as " + r.Hops[n-1].Source.String() + ".")
	}
	if claim := (location.Location{Civic: phone.Place}); !claim.IsZero() {
		r.note("The phone claims, unverified, to be at: " + claim.String())
		if r.Place.Contains(claim) {
			r.refine(claim)
		}
	}
}
