package locdb

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

// Sighting is what a terminal reports about its network link. It is unverified, and each field may be empty or invalid.
type Sighting struct {
	BSSID       string `json:"bssid,omitempty"`
	Chassis     string `json:"chassis,omitempty"`
	ChassisPort string `json:"chassis_port,omitempty"`
	Address     string `json:"address,omitempty"`
	Phone       Phone  `json:"phone,omitzero"`
}

// Find returns the most exact row for a sighting or a terminal's MAC, and the PIDF-LO method by which it was found.
func (p *Places) Find(seen Sighting, terminal chain.MAC) (row Place, method string, ok bool) {
	row, ok = p.SwitchPort(seen.Chassis, seen.ChassisPort)
	if ok {
		whole, _ := p.Switch(seen.Chassis)
		row.Location = whole.Location.Address().Refine(row.Location)
		return row, "Wiremap", true
	}
	if bssid := new(chain.MAC); bssid.UnmarshalText([]byte(seen.BSSID)) == nil {
		row, ok = p.BSSID(*bssid)
		if ok {
			return row, "802.11", true
		}
	}
	row, ok = p.Terminal(terminal)
	if ok {
		return row, "Manual", true
	}
	row, ok = p.Switch(seen.Chassis)
	if ok {
		return row, "Wiremap", true
	}
	if address, err := netip.ParseAddr(seen.Address); err == nil {
		row, ok = p.Subnet(address)
	}
	return row, "DHCP", ok
}

// claimOfHops uses the locations of unverified hops, if they agree with the verified location. Forged hops are ignored.
func (r *Resolution) claimOfHops(hops []Hop) {
	r.note("The call came through equipment that could not be verified. The address is that of the last verified port.")
	if slices.ContainsFunc(hops, func(hop Hop) bool { return hop.Forged }) {
		return
	}
	var theirs Resolution
	theirs.follow(Site{}, slices.Clone(hops))
	claim := theirs.Place
	if !r.Place.Contains(claim) {
		r.note("That equipment claims another location: " + claim.String())
		return
	}
	if r.Place.Street == "" && claim.Street != "" || !r.Place.Known() && claim.Known() {
		// The claim could change the call's routing, so it stays out of the location. It may be all that the call-taker
		// has, so it goes in a note.
		r.note("That equipment claims to be at: " + claim.String())
	}
	r.refine(claim)
}

// refine fills empty elements inside the building from a claim, and marks them as unverified.
func (r *Resolution) refine(claim location.Location) (added bool) {
	var names []string
	for _, element := range []struct {
		name   string
		ours   *string
		theirs string
	}{
		{"building", &r.Place.Building, claim.Building}, {"floor", &r.Place.Floor, claim.Floor}, {"unit", &r.Place.Unit, claim.Unit},
		{"room", &r.Place.Room, claim.Room}, {"seat", &r.Place.Seat, claim.Seat}, {"details", &r.Place.Details, claim.Details},
	} {
		if *element.ours == "" && element.theirs != "" {
			*element.ours, names = element.theirs, append(names, element.name)
		}
	}
	if names != nil {
		r.mark(strings.Join(names, ", "))
	}
	return names != nil
}

// mark appends a note to the location's details that names its unverified elements.
func (r *Resolution) mark(what string) {
	const room = 200 // of an element's 255 bytes
	details := strings.ToValidUTF8(r.Place.Details[:min(len(r.Place.Details), room-min(len(what), room))], "")
	r.Place.Details = strings.TrimSpace(details + " (unverified claim: " + what + ")")
}

// claimOfTerminal locates a caller behind ordinary switches and access points. The location comes from the operator's
// database, but the terminal supplies the identifier that selects it, so the result is unverified.
func (r *Resolution) claimOfTerminal(q Query, last Hop) {
	row, method, ok := q.Places.Find(q.Seen, q.Seen.Phone.Device(r.Hops[len(r.Hops)-1].Source))
	if ok {
		r.applyClaim(q, last, row, method, fmt.Sprintf("According to the link that the caller's device reports (%s), it is at %s.", row.Key, row.Location))
	}
}

func (r *Resolution) claimOfAccessPoint(q Query, last Hop) {
	if q.Reported.IsZero() {
		return
	}
	before, description := r.Place, fmt.Sprintf("The access point that let the caller in claims that it is at %s.", q.Reported)
	// The claim may be all that the call-taker has, so it is noted even if it adds nothing to the address.
	r.applyClaim(q, last, Place{Location: q.Reported, Numbers: r.Numbers}, "802.11", description)
	if r.Place == before && !r.Place.Known() && q.Reported.Known() && r.Place.Contradicts(q.Reported) == "" {
		r.note(description)
	}
}

// applyClaim uses as much of a claim as agrees with the verified location. description is the text of the note about it.
func (r *Resolution) applyClaim(q Query, last Hop, row Place, method, description string) {
	claim := row.Location
	// Only a wired port without its own location can lead to another address.
	open := !last.own && !last.Medium.Radio() && !r.Place.Inside() && r.Place == r.Verified
	town := location.Location{Civic: location.Civic{Country: r.Place.Country, City: r.Place.City}}
	elsewhere := r.Place.Address().Refine(claim)
	elsewhere.Country = r.Place.Country // The country decides what a dialled number means, so a claim cannot change it.
	switch {
	case r.Place.Contradicts(claim) == "" && (r.Place.Street != "" || claim.Street == "" || !open):
		if r.refine(claim) {
			r.Numbers = row.Numbers
			r.note(description)
		}
	case open && r.Place.Beyond(claim, q.Spans.of(last.Medium)) == "" && town.Contradicts(claim) == "" && (q.SamePSAP == nil || q.SamePSAP(r.Verified, elsewhere)):
		r.Place, r.Method, r.Numbers = elsewhere, method, row.Numbers
		r.mark("address")
		r.note(description + " The network itself can verify only " + r.Verified.String() + ".")
	default:
		r.note(description + " That does not fit what the network knows, and is not used.")
	}
}
